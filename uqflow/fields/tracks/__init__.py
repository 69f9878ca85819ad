"""Fields on a grid, fitted to particle tracks.

In go the `Tracks` of ``table``. ``particles`` orders them, and ``kinematics`` gives each particle a
velocity and an acceleration. Fields are fitted to those in overlapping ``tiles``, with the
polynomials of ``basis`` and a ``spectrum`` that ``tuning`` takes from the data. ``fit`` does one
tile, and ``blending`` joins them. Out comes one frame's ``velocity``, or the ``pooled`` statistics.
"""
