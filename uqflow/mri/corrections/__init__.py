"""What stands between the measured phase and the true flow, other than noise.

In: each frame's phase, and its `average` over the frames. Out: the `background` phase, fitted to
`static_tissue`, with its uncertainty; the phase after `unwrapping`; and each region's
`partial_volume` error. Whatever is seen but not removed becomes a line of the budget.
"""
