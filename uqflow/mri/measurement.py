"""A phase-contrast scan, as the engine takes it."""

from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError, nearest_name

AXES = ("repetition", "frame", "slice", "encoding", "coil", "kz", "ky", "kx")
K_AXES = AXES[-3:]


def parse_axes(text: str) -> tuple[str, ...]:
    """``"coil, ky, kx"`` as a tuple of known, distinct names."""
    axes = tuple(name.strip().lower() for name in text.split(","))
    for name in axes:
        if name not in AXES:
            raise InputError(
                f"'{name}' is not an axis name; the nearest is '{nearest_name(name, AXES)}', and "
                f"the known ones are {', '.join(AXES)}."
            )
    if len(set(axes)) < len(axes) or not {"ky", "kx"} <= set(axes):
        raise InputError(f"The axes '{text}' must include ky and kx, and name no axis twice.")
    return axes


@dataclass(frozen=True)
class Measurement:
    """Cartesian k-space with its centre at ``n // 2``, related to the image by the unitary DFT.

    Attributes
    ----------
    kspace : complex, with the named ``axes`` in any order.
    venc : velocity at phase π in m/s, one or one per component.
    pixel_size : in m, one or one per axis ``([z,] y, x)``.
    sampling : true where measured; shaped like the k-axes as ``axes`` orders them, or like
        ``kspace`` (where an axis of length 1 serves all).
    noise : noise-only samples ``(coil, n)``, on the scale of one repetition of ``kspace``.
    noise_std : of one real component of one sample of one repetition.
    mask : ``([slice,] [z,] y, x)``, the cross-sections for flow rate, labelled by integers.
    support, static : shaped likewise; where signal can exist, and where nothing moves.
    notes : doubts from reading the file, which become the result's warnings.
    """

    kspace: Sliceable
    axes: tuple[str, ...] = ("ky", "kx")
    venc: tuple[float, ...] | None = None
    pixel_size: tuple[float, ...] | None = None
    sampling: Sliceable | None = None
    noise: Array | None = None
    noise_std: float | None = None
    mask: Array | None = None
    support: Array | None = None
    static: Array | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes", parse_axes(",".join(self.axes)))
        for name in ("venc", "pixel_size"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, tuple(np.ravel(value).astype(float).tolist()))
        self._check_kspace()
        self._check_scales()
        self._check_noise()
        self._check_sampling()
        for name in ("mask", "support", "static"):
            self._check_region(name, getattr(self, name))

    def size(self, axis: str) -> int:
        """The length of a named axis; 1 if the scan has none such."""
        return self.kspace.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def image_shape(self) -> tuple[int, ...]:
        return tuple(self.size(axis) for axis in K_AXES if axis in self.axes)

    @property
    def components(self) -> int:
        return max(1, self.size("encoding") - 1)

    def read(self, frame: int, slice_: int) -> tuple[Array, Array]:
        """One frame of one slice: k-space ``(repetition, encoding, coil, kz, ky, kx)``, zero where
        unmeasured, and its sampling ``(repetition, encoding, kz, ky, kx)``."""
        chosen = {"frame": frame, "slice": slice_}
        kspace = _canonical(self.kspace, self.axes, chosen)
        sampled = np.ones((1,) * 6, bool)
        if self.sampling is not None:
            sampled = _canonical(self.sampling, self._sampling_axes, chosen) != 0
        if (sampled != sampled[:, :, :1]).any():
            raise InputError("'sampling' differs between coils; give all coils the same pattern.")
        sampled = np.broadcast_to(sampled, kspace.shape)
        kspace = np.where(sampled, kspace, 0)
        if bad := np.count_nonzero(~np.isfinite(kspace)):
            where = "".join(f" of {axis} {chosen[axis]}" for axis in chosen if axis in self.axes)
            raise InputError(
                f"'kspace' holds NaN or infinity in {bad} measured samples{where}; repair them, "
                "or mark them as unmeasured in 'sampling'."
            )
        return kspace, sampled[:, :, 0]

    def region(self, name: str, slice_: int) -> Array | None:
        """``mask``, ``support`` or ``static`` of one slice, as ``(z, y, x)``."""
        values = getattr(self, name)
        if values is None:
            return None
        own = values[slice_] if values.ndim > len(self.image_shape) else values
        volume = own.reshape([self.size(axis) for axis in K_AXES])
        return volume.astype(np.int64) if name == "mask" else volume != 0

    @property
    def _sampling_axes(self) -> tuple[str, ...]:
        if self.sampling is not None and len(self.sampling.shape) == len(self.axes):
            return self.axes
        return tuple(axis for axis in self.axes if axis in K_AXES)

    def _check_kspace(self) -> None:
        shape = self.kspace.shape
        if len(shape) != len(self.axes):
            raise InputError(
                f"'kspace' has the shape {shape}, but its 'axes' are {','.join(self.axes)}; name "
                f"all {len(shape)} axes, from {', '.join(AXES)}."
            )
        if np.dtype(self.kspace.dtype).kind != "c":
            raise InputError(f"'kspace' holds {self.kspace.dtype}; it must be complex.")
        if 0 in shape or min(self.image_shape[-2:]) < 2:
            raise InputError(f"'kspace' of shape {shape} holds no image; check its axes.")

    def _check_scales(self) -> None:
        counts = {
            "venc": (self.components, "velocity components"),
            "pixel_size": (len(self.image_shape), "image axes"),
        }
        for name, (count, what) in counts.items():
            values = getattr(self, name)
            if values is None:
                continue
            if len(values) not in (1, count):
                raise InputError(
                    f"'{name}' has {len(values)} values for {count} {what}; give one, or one each."
                )
            if not all(0 < value < np.inf for value in values):
                raise InputError(f"'{name}' is {values}; it must be positive.")

    def _check_noise(self) -> None:
        if self.noise_std is not None and not 0 < self.noise_std < np.inf:
            raise InputError(f"'noise_std' is {self.noise_std}; it must be positive.")
        if self.noise is None:
            return
        coils = self.size("coil")
        if self.noise.ndim != 2 or len(self.noise) != coils:
            raise InputError(f"'noise' has the shape {self.noise.shape}; it must be ({coils}, n).")
        if self.noise.dtype.kind != "c" or not np.isfinite(self.noise).all():
            raise InputError("'noise' must hold finite complex samples; repair or remove it.")

    def _check_sampling(self) -> None:
        if self.sampling is None:
            return
        shape = self.sampling.shape
        expected = tuple(self.size(axis) for axis in self._sampling_axes)
        if len(shape) != len(expected) or any(
            size not in (1, full) for size, full in zip(shape, expected, strict=True)
        ):
            k_shape = tuple(self.size(axis) for axis in self.axes if axis in K_AXES)
            raise InputError(
                f"'sampling' has the shape {shape}; it must be that of the k-axes, {k_shape}, or "
                f"of 'kspace', {self.kspace.shape}."
            )

    def _check_region(self, name: str, values: Array | None) -> None:
        if values is None:
            return
        if values.shape not in (self.image_shape, (self.size("slice"), *self.image_shape)):
            raise InputError(
                f"'{name}' has the shape {values.shape}, but the image ([z,] y, x) is "
                f"{self.image_shape}; give it that shape."
            )
        if values.dtype.kind == "c" or not (
            np.isfinite(values).all() and (values >= 0).all() and (values == np.rint(values)).all()
        ):
            raise InputError(f"'{name}' must hold booleans or whole numbers from 0; threshold it.")
        if not values.any():
            raise InputError(f"'{name}' selects no pixel; fill it in or remove it.")


def _canonical(array: Sliceable, axes: tuple[str, ...], chosen: dict[str, int]) -> Array:
    """The chosen frame and slice, with the other axes all present and in the order of `AXES`."""
    index = tuple(
        min(chosen[axis], size - 1) if axis in chosen else slice(None)
        for axis, size in zip(axes, array.shape, strict=True)
    )
    kept = [axis for axis in axes if axis not in chosen]
    wanted = [axis for axis in AXES if axis not in chosen]
    part = np.asarray(array[index]).transpose([kept.index(a) for a in wanted if a in kept])
    return np.expand_dims(part, [i for i, axis in enumerate(wanted) if axis not in kept])
