"""The statistics that all methods share. Nothing here knows about flows or files.

One model of error. An engine names each cause of error as a `source.Source`, and supplies:

- for a quantity that it has in hand, an `effect.Effect` of each source. With the value they make an
  `uncertain.Uncertain`, which goes through any function and gives every std and budget;
- for the fields that it stores, a `field_error.FieldError` in one of the `forms`. `propagation`
  turns those into the effects on any function of the fields.

Beside that:

- Estimating an error's size: `excess`, `robust`, `type_a`, `random_field`.
- Sigma points: `sigma_points`, `moments`.
- Stating a result (the GUM): `distributions`, `intervals`, `measurand`.
- Testing error bars against known errors: `tally`, `coverage`.
- Comparing results: `consensus`, `subset`, `conformity`, `comparison`.
"""
