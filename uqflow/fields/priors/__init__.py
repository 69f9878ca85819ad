"""Gaussian priors of a velocity field, and conditioning them on measured vectors.

Equation and section numbers are those of Azijli et al., *A posteriori uncertainty quantification
of PIV-derived pressure fields*.
"""
