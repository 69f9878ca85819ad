"""The statistics that all methods share. Nothing here knows about flows or files.

In: plain arrays and budget lines. Out: moments, intervals, and `Measurand`s ready to quote.

- Propagating noise: `sigma_points`, `moments`.
- Stating a result (the GUM): `type_a`, `distributions`, `intervals`, `measurand`.
- Testing error bars against known errors: `tally`, `coverage`.
- Comparing results: `consensus`, `subset`, `conformity`, `comparison`.
"""
