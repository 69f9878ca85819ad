"""Stage 7: tracks and velocities over the whole recording (section 2.5).

In: the survey and its `Locator`. Out: frames of linked particles, the variance of each step, and
parabolas fitted along the tracks.
"""
