"""Stage 8: what the user gets.

In: the tracked frames, in order. Out: the `Result`, with its fields, the mean velocity and its
budget, the findings and the warnings.
"""
