#!/bin/bash
# An analysis that needs more than the time limit. Shortly before the limit the job saves its
# work and goes back into the queue, until the result is there.
#
#   source .venv/bin/activate
#   sbatch requeue.sbatch piv-pressure recording.h5 -o pressure.h5
#
#SBATCH --job-name=uqflow
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=16G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=uqflow-%j.log
set -uo pipefail

most_restarts=20

# In the background, since bash takes no signal while a command runs in the foreground.
uqflow "$@" &
analysis=$!
out_of_time=false
trap 'out_of_time=true; kill -TERM "$analysis" 2> /dev/null' USR1

wait "$analysis"
status=$?
if $out_of_time; then
  wait "$analysis" # the signal cut the first wait short
  status=$?
fi

if $out_of_time && ((status == 143)); then
  if ((${SLURM_RESTART_COUNT:-0} < most_restarts)); then
    echo "Out of time; going back into the queue."
    exec scontrol requeue "$SLURM_JOB_ID"
  fi
  echo "Error: not finished after $most_restarts restarts; submit it again to go on." >&2
fi
exit "$status"
