"""MATLAB, Julia and Fortran store an array with its axes reversed.

MATLAB's ``save`` marks its arrays. Its ``h5write`` does not, so there only the shapes can tell.
"""

import h5py

_PIV_FIELDS = ("/u", "/v", "/w", "/u_std", "/v_std", "/w_std", "/mask")


def is_matlab(dataset: h5py.Dataset) -> bool:
    return "MATLAB_class" in dataset.attrs


def axis_order(root: h5py.Group, name: str, dataset: h5py.Dataset) -> tuple[int, ...]:
    """The stored axes of the dataset ``name``, in the order of the documented layout."""
    stored = tuple(range(dataset.ndim))
    if name in _PIV_FIELDS and (order := _piv_order(root, name, dataset)) is not None:
        return order
    return stored[::-1] if is_matlab(dataset) or has_reversed_cameras(root) else stored


def has_reversed_cameras(root: h5py.Group) -> bool:
    """Whether every camera has its target points as ``(3, n)`` and ``(2, n)``, and the volume is
    not ``(3, 2)``."""
    cameras = root.get("cameras")
    if not isinstance(cameras, h5py.Group) or not len(cameras):
        return False
    if "volume" in root.attrs and root.attrs.get_id("volume").shape == (3, 2):
        return False
    return all(
        _shape(cameras, f"{name}/target_world")[:1] == (3,)
        and _shape(cameras, f"{name}/target_pixel")[:1] == (2,)
        for name in cameras
    )


def _shape(group: h5py.Group, name: str) -> tuple[int, ...]:
    return tuple(getattr(group.get(name), "shape", None) or ())


def _piv_order(root: h5py.Group, name: str, dataset: h5py.Dataset) -> tuple[int, ...] | None:
    """The first order that fits the coordinates. MATLAB's users also keep time last."""
    lengths = [max(_shape(root, name), default=0) for name in "zyx"]
    grid = tuple(length for length in lengths if length > 1)
    if "u" not in root or not grid or dataset.ndim - len(grid) not in (0, 1):
        return None
    stored = tuple(range(dataset.ndim))
    orders = [stored, stored[::-1]]
    if is_matlab(dataset):
        orders = [stored[::-1], (0, *stored[:0:-1]), stored]
    elif name != "/u" and has_reversed_fields(root):
        orders.reverse()  # a square mask or std fits either way, and goes with its velocity
    frames = max(_shape(root, "t"), default=None) if dataset.ndim > len(grid) else None
    for order in orders:
        shape = tuple(dataset.shape[axis] for axis in order)
        if shape[-len(grid) :] == grid and frames in (None, shape[0]):
            return order
    return None


def has_reversed_fields(root: h5py.Group) -> bool:
    """Whether ``u`` has no mark, and fits the coordinates only in reverse."""
    u = root.get("u")
    if not _shape(root, "u") or is_matlab(u):
        return False
    return (_piv_order(root, "/u", u) or (0,))[0] != 0
