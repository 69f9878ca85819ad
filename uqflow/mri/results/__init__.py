"""Recording what the earlier stages found.

In: each image's values and spreads. Out: the result's fields (`output`), its measurands with their
budgets, the summary's `findings`, and the warnings (`diagnostics`).
"""
