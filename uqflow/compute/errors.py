"""The error for a resource that the machine lacks, and how a full disk is recognised."""

import errno
import os
import re

_DISK_ERRORS = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO, errno.ESTALE}


class ResourceError(RuntimeError):
    """A device, cluster, disk or memory is not to be had (exit status 3)."""


def disk_trouble(error: BaseException | None) -> str | None:
    """The system's words for the full or failing disk behind ``error``, if that is its cause."""
    while isinstance(error, Exception) and not isinstance(error, ResourceError):
        # HDF5 gives the number only in its text, and fails a second time on closing.
        quoted = re.search(r"(?:errno =|Errno) (\d+)", str(error))
        number = int(quoted[1]) if quoted else getattr(error, "errno", None)
        if number in _DISK_ERRORS:
            return os.strerror(number)
        error = error.__context__
    return None


def size_text(size: float) -> str:
    """Bytes in the binary units that SLURM's ``--mem`` takes."""
    return f"{size / 2**30:.1f} GiB" if size >= 2**30 else f"{size / 2**20:.0f} MiB"
