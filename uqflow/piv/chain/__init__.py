"""The pressure from another method's result, with that method's errors carried through.

In goes a `Scan` (the velocities that ``mri-ut`` found) or `Tracks` (from ``ptv-uq`` or another
tracker). ``vessel`` or ``tracks`` turns it into a `solution.Solution`: the pressure and velocity of
each frame, with the effect of each error source. Out comes a result with the same fields as for PIV
vectors.
"""
