"""Stage 7: tracks and velocities over the whole recording (section 2.5).

In: the survey and its error model. Out: frames of linked particles, with their positions,
velocities and fitted tracks as rows of the result.
"""
