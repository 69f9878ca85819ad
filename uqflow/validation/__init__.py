"""Tests a result's error bars against values that are known independently.

In: a `Result`, and either a simulation's truth (`simulation.against_truth`) or a reference
instrument's readings (`signal.against_signal`). Out: an `outcome.Validation`, which says for each
quantity how large the errors are beside the stated uncertainties. The other modules pair the
result's values with the true ones.
"""
