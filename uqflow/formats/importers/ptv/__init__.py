"""``uqflow import ptv``: a tracker's working folder or a TOML list in, a ``ptv.Measurement`` out.

A reader (``openptv``, ``myptv``, ``openlpt``, ``listing``) gives a ``Source``: each camera's image
files, and its target points or camera model. ``assemble`` opens the images, settles the volume,
turns camera models into target points and converts to metres.
"""

from uqflow.formats.importers.ptv.assemble import import_ptv
from uqflow.formats.importers.ptv.settings import PtvImport

__all__ = ["PtvImport", "import_ptv"]
