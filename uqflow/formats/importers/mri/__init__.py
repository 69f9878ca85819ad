"""``uqflow import mri``: from a scanner's or a colleague's files to a measurement.

In: raw data (`raw`: MRD, Siemens twix), a scanner's images (`images`), or arrays of
k-space or images (MATLAB, NumPy, BART), and the flags in `MriImport`. Out: a `Measurement` whose
data are read a frame at a time, and `Notes` that say how the files were understood.
"""

from uqflow.formats.importers.mri.assemble import import_mri
from uqflow.formats.importers.mri.settings import MriImport

__all__ = ["MriImport", "import_mri"]
