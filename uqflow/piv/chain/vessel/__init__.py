"""The pressure in a vessel, from the velocities of an MRI scan.

In goes a `Scan`. Its stages are ``lumen`` (which voxels), ``voxels`` (their velocities along x, y,
z), ``timing`` (the time derivative), ``momentum`` (the pressure) and ``checks`` (warnings).
``noise`` draws the scan's errors, ``propagation`` sends them through, and ``resolution`` estimates
the method's own. Out comes a `Solution`, from ``solve``.
"""
