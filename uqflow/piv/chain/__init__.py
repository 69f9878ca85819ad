"""The pressure from another method's result, with that method's errors carried through.

In goes a `sources.Scan` (the velocities that ``mri-ut`` found) or `sources.Tracks` (from ``ptv-uq``
or another tracker). ``vessel`` or ``tracks`` turns it into a `solution.Solution`: the pressure of
each frame, and example errors for each line of its budget. Out comes a result with the same fields
as for PIV vectors.
"""
