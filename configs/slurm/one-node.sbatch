#!/bin/bash
# One analysis on one node. uqflow finds the cores and the memory by itself.
#
#   source .venv/bin/activate
#   sbatch one-node.sbatch mri-ut scan.h5 -o flow.h5
#
# If the job is cut short, submit the same line again: it goes on where it stopped.
#SBATCH --job-name=uqflow
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=16G
#SBATCH --time=01:00:00
#SBATCH --output=uqflow-%j.log
set -euo pipefail

exec uqflow "$@"
