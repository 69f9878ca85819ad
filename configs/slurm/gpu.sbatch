#!/bin/bash
# One analysis on one GPU. The GPU path has not been run on hardware: run 'make test-gpu' first.
#
#   source .venv/bin/activate      # with the gpu extra: pip install '.[gpu]'
#   sbatch --partition=YOUR_GPU_PARTITION gpu.sbatch mri-ut scan.h5 -o flow.h5
#
# SLURM names the device in CUDA_VISIBLE_DEVICES. Without one, uqflow stops with status 3.
#SBATCH --job-name=uqflow-gpu
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --gres=gpu:1
#SBATCH --mem=16G
#SBATCH --time=01:00:00
#SBATCH --output=uqflow-%j.log
set -euo pipefail

exec uqflow "$@" --device gpu
