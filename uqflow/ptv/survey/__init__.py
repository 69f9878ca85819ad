"""Stage 5: what all frames share, measured by reconstructing a sample of them repeatedly.

In: the recording and the target's calibration. Out: a `Survey`, whose `Rig` has the self-calibrated
cameras and the measured optics, and the particles of the sampled frames.
"""
