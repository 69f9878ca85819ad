"""The pressure from particle tracks.

In go `Tracks`. ``particles`` orders them, and ``kinematics`` gives each particle a velocity and an
acceleration. Fields are fitted to those in overlapping ``tiles``, with the polynomials of ``basis``
and a ``spectrum`` that ``tuning`` takes from the data; ``fit`` does one tile, and ``mosaic`` joins
them. ``instant`` is the pressure of one frame, and ``mean`` that of a whole recording. Out comes a
`Solution`, from ``solve``.
"""
