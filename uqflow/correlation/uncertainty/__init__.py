"""Each vector's errors by their cause, and its probability of being an outlier."""
