"""Where and how work runs: array namespace, kernels, blocks."""
