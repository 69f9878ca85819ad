"""Stage 3: which particle of one frame is which of the next. It knows positions only.

In: two sets of points in metres. Out: `Links` between their rows, and each point's displacement as
its neighbours predict it.
"""
