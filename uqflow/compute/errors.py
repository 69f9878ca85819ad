"""The error for something the machine lacks."""


class ResourceError(RuntimeError):
    """A device, cluster, disk or memory is not to be had (exit status 3)."""
