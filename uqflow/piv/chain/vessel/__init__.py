"""The pressure in a vessel, from the velocities of an MRI scan.

In goes a `Scan`. Its stages are ``lumen`` (which voxels), ``voxels`` (their velocities along x, y,
z), ``timing`` (the time derivative), ``momentum`` (the pressure), and ``noise`` and ``resolution``
(its errors). Out comes a `Solution`, from ``solve``.
"""
