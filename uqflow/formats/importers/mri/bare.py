"""Complex k-space or images, and what goes with them, from MATLAB, NumPy and BART files.

These files hold arrays with no header, so the flags must say what the axes are.
"""

from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError, naming
from uqflow.formats.disk.lazy import squeezed, without_axes
from uqflow.formats.importers.arrays import bart
from uqflow.formats.importers.arrays.any_file import choose_array, split_reference
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import AXES, K_AXES, Measurement, parse_axes

_NAMES = {".mat": "MATLAB", ".npy": "NumPy", ".npz": "NumPy", ".cfl": "BART", ".hdr": "BART"}


def choose_scan(
    path: Path, variable: str | None, axes: tuple[str, ...] | None
) -> tuple[str, Sliceable]:
    """The array that holds the scan, and its name: complex if there is one, and of the rank that
    ``axes`` has."""

    def fits(array: Sliceable) -> int:
        rank = len(squeezed(array).shape)
        is_candidate = array.dtype.kind == "c" or (names_images(axes) and array.dtype.kind != "b")
        return (is_candidate and rank > 1) * (
            1 + (rank == len(axes or ())) + 2 * (array.dtype.kind == "c")
        )

    cure = "name the k-space with --variable, or the images, as in --variable mag,phase"
    return choose_array(path, variable, fits, cure)


def names_images(axes: tuple[str, ...] | None) -> bool:
    """Whether ``--axes`` says z, y, x and not kz, ky, kx."""
    names = {axis.lower() for axis in axes or ()}
    if names & set(K_AXES) and names & set("zyx"):
        raise InputError("--axes mixes image axes (z, y, x) with those of k-space (kz, ky, kx).")
    return bool(names & set("zyx"))


def read_scan(
    path: Path, name: str, array: Sliceable, axes: tuple[str, ...] | None, notes: Notes
) -> Measurement:
    """A complex ``array``, called ``name`` in the file at ``path``, as a measurement.

    It is k-space, or images if ``axes`` says z, y, x. Without ``axes`` it must be a single plane or
    a BART file, whose dimensions have fixed meanings. Axes of length 1 are dropped, and the data
    stay on disk.
    """
    notes.facts["Format"] = f"{_NAMES[path.suffix.lower()]}, array '{name}'"
    with naming(path):
        if array.dtype.kind != "c":
            raise InputError(
                f"'{name}' holds {array.dtype}, but k-space is complex. If it holds images, name "
                "their axes with y and x, as in --axes frame,y,x."
            )
        if len(squeezed(array).shape) < 2:
            raise InputError(f"'{name}' of shape {array.shape} holds no image; check it.")
        if axes is None:
            is_bart = path.suffix.lower() in bart.SUFFIXES
            axes = _bart_axes(array.shape) if is_bart else plain_axes(name, array)
        data = with_rank(name, array, axes)
        return Measurement(axes=axes, image=data) if names_images(axes) else Measurement(data, axes)


def plain_axes(name: str, array: Sliceable) -> tuple[str, ...]:
    """The axes of an array that came without ``--axes``, which must be a single plane."""
    if len(squeezed(array).shape) > 2:
        raise InputError(
            f"'{name}' has the shape {array.shape}, and the file does not say what its axes are; "
            f"name them in that order with --axes, from {', '.join(AXES)} (z, y, x for images)."
        )
    return ("ky", "kx")


def _bart_axes(shape: tuple[int, ...]) -> tuple[str, ...]:
    """Name the axes longer than 1 by their positions among BART's dimensions."""
    used = [dimension for dimension, size in enumerate(shape) if size > 1]
    sizes = tuple(shape[dimension] for dimension in used)
    if used[0] == 0 and not {1, 2} & set(used):
        raise InputError(
            f"it holds one readout of size {sizes} and no image; if it is a noise scan, give it "
            "to --noise beside the k-space."
        )
    if used[0] != 0:
        raise InputError(
            "BART's readout dimension has the length 1, as in non-Cartesian data, which cannot be "
            f"used. If it is a Cartesian slice, name its axes {sizes} with --axes."
        )
    if 1 not in used or not set(used) <= set(bart.DIMENSIONS):
        raise InputError(
            f"it uses BART's dimensions {used} of sizes {sizes}, not all with a fixed meaning "
            f"here; name them in that order with --axes, from {', '.join(AXES)}."
        )
    return tuple(bart.DIMENSIONS[dimension] for dimension in used)


def with_rank(name: str, array: Sliceable, axes: tuple[str, ...]) -> Sliceable:
    """Drop axes of length 1 until the array has one axis for each name in ``axes``."""
    parse_axes(",".join(axes))
    if len(squeezed(array).shape) == len(axes):
        return squeezed(array)
    if len(array.shape) >= len(axes) and set(array.shape[len(axes) :]) <= {1}:
        return without_axes(array, range(len(axes), len(array.shape)))
    raise InputError(
        f"'{name}' has the shape {array.shape}, but --axes names {len(axes)}: {','.join(axes)}. "
        "Name each axis, in that order."
    )


def read_noise(reference: str, coils: int) -> Array:
    """Read noise-only samples from ``FILE[:VARIABLE]``, as a complex array ``(coil, n)``.

    The file's coil axis is the one whose length is ``coils``; its other axes are flattened.
    """
    path, variable = split_reference(reference)
    name, array = choose_array(
        path, variable, lambda a: a.dtype.kind == "c", f"name the noise, as in {path}:NAME"
    )
    noise = np.squeeze(array[...])
    if coils == 1:
        if path.suffix.lower() not in bart.SUFFIXES or array.shape[3:4] in ((), (1,)):
            return noise.reshape(1, -1)
    elif noise.shape == (coils, coils) and np.allclose(noise, noise.conj().T):
        raise InputError(
            f"{path}: '{name}' is a covariance matrix, whose scale and sample count are unknown; "
            "give the noise samples themselves."
        )
    elif noise.shape.count(coils) == 1:
        return np.moveaxis(noise, noise.shape.index(coils), 0).reshape(coils, -1)
    raise InputError(
        f"{path}: the noise has the shape {noise.shape}, and the k-space has {coils} coils; store "
        "it as (coil, sample)."
    )


def read_sampling(reference: str, scan: Measurement) -> Sliceable:
    """Read from ``FILE[:VARIABLE]`` which samples were measured.

    The result is boolean, and shaped like the scan's k-axes or like its whole k-space.
    """
    path, variable = split_reference(reference)
    k_shape = tuple(scan.size(axis) for axis in scan.axes if axis in K_AXES)
    shapes = (k_shape, scan.data.shape)
    _, array = choose_array(
        path,
        variable,
        lambda a: a.dtype.kind != "c" and a.shape in shapes,
        f"name the sampling pattern, as in {path}:NAME",
    )
    pattern = array if len(array.shape) in map(len, shapes) else squeezed(array)
    return np.asarray(pattern[...] != 0)


def _read_complex(reference: str, what: str) -> tuple[Path, Array, tuple[str, ...] | None]:
    """A complex array without its axes of length 1, and their names if it is BART's."""
    path, variable = split_reference(reference)
    name, array = choose_array(
        path, variable, lambda a: a.dtype.kind == "c", f"name the {what}, as in {path}:NAME"
    )
    with naming(path):
        if array.dtype.kind not in "fc":
            raise InputError(f"'{name}' holds {array.dtype}, but the {what} must be complex.")
        axes = _bart_axes(array.shape) if path.suffix.lower() in bart.SUFFIXES else None
    return path, np.squeeze(array[...]).astype(np.complex64), axes


def read_coil_maps(reference: str, scan: Measurement) -> Array:
    """Sensitivities as ``([slice,] coil, [z,] y, x)``.

    The file's axes are in the order of the scan's own array or, if the shape demands it, in that
    of the result.
    """
    path, maps, stated = _read_complex(reference, "coil maps")
    wanted = [axis for axis in ("slice", "coil", *K_AXES) if scan.size(axis) > 1]
    for axes in [stated] if stated else ([a for a in scan.axes if a in wanted], wanted):
        if sorted(axes) == sorted(wanted) and maps.shape == tuple(map(scan.size, axes)):
            maps = maps.transpose([axes.index(axis) for axis in wanted])
            slices = (scan.size("slice"),) if "slice" in wanted else ()
            return maps.reshape(*slices, scan.size("coil"), *scan.image_shape)
    expected = ", ".join(f"{axis} {scan.size(axis)}" for axis in scan.axes if axis in wanted)
    raise InputError(f"{path} has the shape {maps.shape}; give the coil maps as ({expected}).")


def read_calibration(reference: str, scan: Measurement) -> tuple[Array, tuple[str, ...]]:
    """Calibration lines and the names of their axes, which are in the order of the scan's own.

    They may lack the scan's encoding axis, or its encoding and slice axes.
    """
    path, lines, stated = _read_complex(reference, "calibration lines")
    for left_out in ((), ("encoding",), ("encoding", "slice")):
        unused = ("frame", "repetition", *left_out)
        axes = stated or tuple(a for a in scan.axes if scan.size(a) > 1 and a not in unused)
        if len(axes) == lines.ndim:
            return lines, axes
    raise InputError(
        f"{path} has the shape {lines.shape}; give the calibration lines the axes {','.join(axes)}."
    )
