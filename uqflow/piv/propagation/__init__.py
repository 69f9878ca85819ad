"""Stage 4: the pressure's uncertainty (§2.4 and §2.5).

In: a frame's momentum equation and the posteriors. Out: the `solution`, and the effect of each
error source on its field, probes and forces.

The noise goes through `exact` or `monte_carlo`. A `trial` on a few fixed realisations gives the
`discretisation` error and the `curl` check, and `whole_error` joins them with the Type B terms of
`systematic`.
"""
