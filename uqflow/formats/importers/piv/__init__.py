"""Vector fields from DaVis, Insight, OpenPIV, PIVlab, PIVview, Tecplot, NumPy and plain tables."""

from uqflow.formats.importers.piv.assemble import import_piv
from uqflow.formats.importers.piv.settings import PivImport

__all__ = ["PivImport", "import_piv"]
