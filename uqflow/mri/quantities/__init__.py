"""From corrected phases to the numbers that a laboratory quotes, each with its budget.

In: each region's `readings` in every frame, with the noise, the reconstruction error and the
corrections' errors. Out: a `curve` over the frames for each flow rate and mean velocity; the
`cycle`'s volumes and `peak` velocity; and the `agreement` between regions.
"""
