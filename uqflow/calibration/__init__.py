"""Calibration curves with errors in both variables (ISO/TS 28037 and 28038).

In: `points.Points`, an instrument's indications and a reference's values, each with its
uncertainties. Out: `outcome.Calibration`, whose `curve.Curve` turns a new indication into a value
with a budget. `analysis.calibrate` runs these steps:

1. `linearised` writes the model as a linear one about the current estimate.
2. `regression` solves that repeatedly, until the estimate stands still.
3. `degree` does so for several degrees and chooses one, if asked.
4. `excess` estimates scatter that the stated uncertainties do not explain, if asked.
5. `propagation` splits the coefficients' covariance by source, and finds the residuals.
6. `doubts` names outliers, and says what speaks against the curve.
"""
