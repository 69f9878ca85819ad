#!/bin/bash
# One analysis on many nodes. This job holds the Dask scheduler and writes the result. It submits
# the workers as further jobs, as the [cluster] table describes them, and cancels them at the end.
#
#   source .venv/bin/activate      # with the cluster extra
#   sbatch multi-node.sbatch mri-ut scan.h5 -o flow.h5 --config cluster.toml
#
# Allow time for the workers' wait in the queue.
#SBATCH --job-name=uqflow
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --mem=16G
#SBATCH --time=04:00:00
#SBATCH --output=uqflow-%j.log
set -euo pipefail

exec uqflow "$@" --cluster slurm
