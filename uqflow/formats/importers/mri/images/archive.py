"""A zipped export, unpacked for as long as its images are read."""

import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

from uqflow.compute.errors import ResourceError
from uqflow.core.errors import InputError


class Unpacked:
    """The archives' files in a private ``folder`` under TMPDIR, which goes with this object."""

    def __init__(self, archives: Sequence[Path]) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="uqflow-"))
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        for number, path in enumerate(archives, 1):
            try:
                with zipfile.ZipFile(path) as archive:
                    self._check_room(sum(entry.file_size for entry in archive.infolist()))
                    archive.extractall(self.folder / str(number))
            except ResourceError:
                raise
            except RuntimeError:
                raise InputError(
                    f"ZIP archive {number} has a password or an unusual compression; unpack it, "
                    "and give its folder."
                ) from None
            except (EOFError, OSError, zipfile.BadZipFile, zlib.error):
                raise InputError(
                    f"ZIP archive {number} is cut off or damaged; copy it again."
                ) from None

    def _check_room(self, size: int) -> None:
        if size > shutil.disk_usage(self.folder).free:
            raise ResourceError(
                f"The archive unpacks to {size / 1e9:.3g} GB, and {self.folder.parent} has less "
                "room. Set TMPDIR to another folder."
            )
