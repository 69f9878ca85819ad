#!/bin/bash
# One task per line of a list of files. Each result goes beside its input, as NAME.result.h5.
#
#   source .venv/bin/activate
#   ls scans/*.h5 | grep -v '\.result\.h5$' > files.txt
#   sbatch --array=1-$(wc -l < files.txt) array.sbatch mri-ut files.txt --method mc
#
# Submitted again, it skips the finished files and resumes the others.
#SBATCH --job-name=uqflow
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=01:00:00
#SBATCH --output=uqflow-%A_%a.log
set -euo pipefail

usage="usage: sbatch --array=1-N array.sbatch METHOD LIST [FLAGS]"
method=${1:?$usage} list=${2:?$usage} line=${SLURM_ARRAY_TASK_ID:?$usage}
shift 2

input=$(awk -v line="$line" 'NR == line { sub(/\r$/, ""); print }' < "$list")
if [[ -z $input ]]; then
  echo "Error: $list names no file on line $line; the lines count from 1." >&2
  exit 2
fi

name=$(basename -- "$input")
output=$(dirname -- "$input")/${name%.*}.result.h5
# A result appears whole or not at all, so one that exists is finished.
if [[ -e $output && " $* " != *" --overwrite "* ]]; then
  echo "$output exists already; add --overwrite to make it again."
  exit 0
fi
exec uqflow "$method" "$input" -o "$output" "$@"
