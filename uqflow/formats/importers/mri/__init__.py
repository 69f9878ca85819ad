"""Raw MRI files and bare k-space arrays."""

from uqflow.formats.importers.mri.assemble import import_mri
from uqflow.formats.importers.mri.settings import MriImport

__all__ = ["MriImport", "import_mri"]
