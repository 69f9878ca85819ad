"""The pressure in a vessel, from the velocities of an MRI scan.

In goes a `Scan`. Its stages are ``voxels`` (the lumen's velocities along x, y, z), ``timing`` (the
time derivative), ``lumen_pressure`` and ``checks`` (warnings). ``stresses`` adds the measured
Reynolds stresses, and ``turbulence`` stands in for the others. ``propagation`` sends the scan's
error sources through, and ``resolution`` estimates the method's own. Out comes a `Solution`, from
``solve``.
"""
