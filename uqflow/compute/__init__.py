"""Where and how the numbers are computed, for all engines alike.

An engine hands `blocks.Runner` a function from a block's number to its result, and gets the results
back in order. This package decides whether they run on threads or a Dask cluster, on the CPU or a
GPU, saves them so that a run can resume, and shows the progress.
"""
