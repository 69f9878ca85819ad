"""The folders of OpenPTV, MyPTV and OpenLPT, and lists of images and target points."""

from uqflow.formats.importers.ptv.assemble import import_ptv
from uqflow.formats.importers.ptv.settings import PtvImport

__all__ = ["PtvImport", "import_ptv"]
