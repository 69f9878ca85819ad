"""Recording what the earlier stages found.

In: each frame as measured and as corrected, and the quantities. Out: the result's fields
(`output`), the summary's `findings`, and the warnings (`diagnostics`). A `Record` holds all three.
"""
