"""Stage 4: the pressure's uncertainty (§2.4 and §2.5).

In: a frame's momentum equation and the posteriors. Out: the variance that each source of error
gives the pressure field, and the covariance that it gives the probes and forces.

The noise goes through `exact` or `monte_carlo`. A `trial` on a few fixed draws gives the
`discretisation` error and the `curl` check, and `whole_error` joins them. `systematic` has the
Type B terms.
"""
