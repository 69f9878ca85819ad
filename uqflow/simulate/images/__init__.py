"""Particle images of known plane flows, for ``piv-uq``."""

from uqflow.simulate.images.recordings import CASES

__all__ = ["CASES"]
