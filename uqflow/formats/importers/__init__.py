"""Readers of other programs' files.

In: the files of a scanner, a PIV program or a particle tracker, and the flags of ``uqflow import``.
Out: the ``Measurement`` of one method, in SI, and ``Notes`` on how the files were understood.
``mri``, ``ptv`` and ``piv`` serve one method each. ``arrays`` reads the general formats that they
share (MATLAB, NumPy, images).
"""
