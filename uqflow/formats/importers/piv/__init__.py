"""``uqflow import piv``: vector files in, a ``piv.Measurement`` in SI out.

``sources`` lists the files and picks a reader for each (``tables``, ``tecplot``, ``vc7``,
``pivlab``, ``netcdf``, ``named_arrays``). A reader yields one ``Field`` per frame, in the file's
own units. ``assemble`` blanks the invalid vectors, converts the units, stacks the frames and checks
the components' signs.
"""

from uqflow.formats.importers.piv.assemble import import_piv
from uqflow.formats.importers.piv.settings import PivImport

__all__ = ["PivImport", "import_piv"]
