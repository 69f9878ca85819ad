"""HDF5 with one dataset for each velocity component, as 4DFlowNet keeps a scan."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.formats.containers import hdf5
from uqflow.formats.importers.mri.bare import with_rank
from uqflow.formats.importers.mri.images.channels import Channel, is_named_magnitude, to_images
from uqflow.formats.importers.mri.images.cycle import cycle_length
from uqflow.formats.importers.mri.images.flow_images import FlowImages, Scale
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import parse_axes

_DIRECTIONS = {"u": "z", "v": "y", "w": "x"}
"""4DFlowNet's components run along its arrays' axes, in their order."""


def read_images(path: Path, settings: MriImport, notes: Notes) -> FlowImages:
    """4DFlowNet's layout, or the datasets that ``--variable`` and ``--magnitude`` name.

    In that layout ``u``, ``v``, ``w`` (m/s), ``mag_u`` and ``mask`` are ``(frame, z, y, x)``.
    ``venc_u`` and its like (m/s), ``dx`` (mm) and ``triggerTimes`` (ms) have a row for each frame.
    """
    names = settings.variable or tuple(_DIRECTIONS)
    with hdf5.open_hdf5(path) as file:
        is_known = "mag_u" in file or "venc_u" in file or "u_max" in file
        channels = [_channel(file, name, is_known, settings) for name in names]
        magnitude = settings.magnitude or ("mag_u" if "mag_u" in file else None)
        if magnitude and not any(channel.is_magnitude for channel in channels):
            name = magnitude.rpartition(":")[2]
            channels.append(replace(_channel(file, name, False, settings), is_magnitude=True))
        notes.facts["Format"] = "HDF5, a dataset for each component" + " (4DFlowNet)" * is_known
        images = to_images(channels, settings, notes)
        if not is_known or settings.axes is not None:
            return images
        t = _numbers(file, "triggerTimes") / 1e3
        images = replace(images, pixel_size=_voxel(file, notes), fluid=_fluid(file, images.shape))
    if len(t) != images.shape[0] or len(t) < 2:
        return images
    if (np.diff(t) <= 0).any():
        raise InputError(f"{path}: its 'triggerTimes' do not rise; keep one scan in a file.")
    return replace(images, t=t, period=cycle_length(t, None, None, None, settings, notes))


def _dataset(file: h5py.File, name: str) -> Sliceable:
    if (array := hdf5.lazy_array(file, name)) is None or array.dtype.kind == "c":
        raise InputError(
            f"it has no real dataset '{name}'; name the components among {', '.join(file)} with "
            "--variable."
        )
    return array


def _numbers(file: h5py.File, name: str) -> Array:
    return np.ravel(_dataset(file, name)[...]).astype(float) if name in file else np.zeros(0)


def _channel(file: h5py.File, name: str, is_known: bool, settings: MriImport) -> Channel:
    array = _dataset(file, name)
    if settings.axes is None and len(array.shape) != 4:
        raise InputError(f"'{name}' has the shape {array.shape}; name its axes with --axes.")
    axes = parse_axes(",".join(settings.axes or ("frame", "z", "y", "x")))
    channel = Channel(f"'{name}'", with_rank(name, array, axes), axes, is_named_magnitude(name))
    if not (is_known and name in _DIRECTIONS):
        return channel
    along = [axis[1] for axis in axes if axis in ("kz", "ky", "kx")]
    return replace(
        channel,
        is_magnitude=False,
        scale=Scale.of_velocity("m/s"),
        venc=float(f"{_numbers(file, f'venc_{name}').max(initial=0):.6g}") or None,
        direction=along["uvw".index(name)] if len(along) == 3 else None,
    )


def _voxel(file: h5py.File, notes: Notes) -> tuple[float, ...] | None:
    """In m, as ``(z, y, x)``. 4DFlowNet's converter of DICOM puts the slices' thickness last."""
    edges = [float(f"{edge:.6g}") / 1e3 for edge in _numbers(file, "dx")[:3]]
    if len(edges) < 3:
        return None
    if "triggerTimes" in file:
        edges = [edges[2], *edges[:2]]
    if not np.allclose(edges, edges[0]):
        notes.warn(
            f"'dx' does not say which axis has which edge. It was taken as "
            f"{' × '.join(f'{1e3 * edge:g}' for edge in edges)} mm along the arrays' axes; "
            "--pixel-size settles it."
        )
    return tuple(edges)


def _fluid(file: h5py.File, shape: tuple[int, ...]) -> Array | None:
    """``mask`` is each voxel's share of fluid, for all frames or for each."""
    if "mask" not in file:
        return None
    fluid = np.asarray(_dataset(file, "mask")[...] >= 0.5)
    fluid = fluid[0] if fluid.ndim == 4 and (fluid == fluid[0]).all() else fluid
    return fluid if fluid.any() and fluid.shape in (shape[3:], (shape[0], *shape[3:])) else None
