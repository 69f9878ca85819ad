"""Calibration curves with errors in both variables (ISO/TS 28037 and 28038).

In: `points.Points`, an instrument's indications and a reference's values, each with its
uncertainties. Out: `outcome.Calibration`, whose `curve.Curve` turns a new indication into a value
with a budget. `analysis.calibrate` runs these steps:

1. `pooling` steadies the stds that come from few readings.
2. `linearised` writes the model, of a form in `basis`, as a linear one about the current estimate.
3. `regression` solves that repeatedly, until the estimate stands still.
4. `degree` does so for several degrees and chooses one, if asked.
5. `excess` estimates scatter that the stated uncertainties do not explain, if asked.
   For points that state none, `ordinary` estimates all of it.
6. `propagation` splits the coefficients' covariance by source, and finds the residuals.
7. `diagnostics` names outliers, and says what speaks against the curve.
"""
