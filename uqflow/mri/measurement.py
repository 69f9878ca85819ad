"""A phase-contrast scan, as the engine takes it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError, nearest_name

AXES = ("repetition", "frame", "slice", "encoding", "coil", "kz", "ky", "kx")
K_AXES = AXES[-3:]
REGIONS = ("mask", "support", "static", "fluid")
_NO_MOMENT = 1e-4
"""Of the largest moment: what rounding leaves of a zero."""


def parse_axes(text: str) -> tuple[str, ...]:
    """``"coil, ky, kx"`` as a tuple of known, distinct names. ``z, y, x`` become ``kz, ky, kx``."""
    given = (name.strip().lower() for name in text.split(","))
    axes = tuple("k" + name if name in ("z", "y", "x") else name for name in given)
    for name in axes:
        if name not in AXES:
            raise InputError(
                f"'{name}' is not an axis name; the nearest is '{nearest_name(name, AXES)}', and "
                f"the known ones are {', '.join(AXES)}."
            )
    if len(set(axes)) < len(axes) or not {"ky", "kx"} <= set(axes):
        raise InputError(f"The axes '{text}' must include ky and kx, and name no axis twice.")
    return axes


def parse_directions(given: str | Sequence[str]) -> tuple[str, ...]:
    """``"x, +y, -z"`` as ``("x", "y", "-z")``."""
    text = given if isinstance(given, str) else ",".join(map(str, given))
    words = text.lower().replace("\N{MINUS SIGN}", "-").replace(",", " ").split()
    if not words or not all(re.fullmatch("[+-]?[xyz]", word) for word in words):
        raise InputError(
            f"'{text}' are no directions; give each velocity component's image axis, such as "
            "x,y,z or -z."
        )
    return tuple(word.lstrip("+") for word in words)


@dataclass(frozen=True)
class Measurement:
    """A phase-contrast scan: Cartesian k-space, or the complex images that a scanner made of it.

    K-space has its centre at ``n // 2``, and is related to the image by the unitary DFT. Only
    ``kspace`` or ``image`` is required. All values are SI.

    Attributes
    ----------
    kspace : complex, with the named ``axes`` in any order; None if ``image`` is given.
    axes : from repetition, frame, slice, encoding, coil, kz, ky, kx. An image's may be given as
        z, y, x, and are kept as kz, ky, kx. Encoding 0 is the reference.
    venc : velocity at phase π in m/s, one or one per component.
    pixel_size : in m, one or one per axis ``([z,] y, x)``.
    sampling : true where measured; shaped like the k-axes as ``axes`` orders them, or like
        ``kspace`` (where an axis of length 1 serves all).
    noise : noise-only samples ``(coil, n)``, on the scale of one repetition of ``kspace``.
    noise_std : of one real component of one sample of one repetition.
    mask : ``([frame,] [slice,] [z,] y, x)``, the cross-sections for flow rate, labelled by
        integers. A single first axis that fits both is the slices'.
    support, static : ``([slice,] [z,] y, x)``; where signal can exist, and where nothing moves.
    notes : doubts from reading the file, which become the result's warnings.
    image : complex images with the named ``axes``, in place of ``kspace``.
    calibration, calibration_axes : separate k-space for the coil sensitivities, zero where
        unmeasured. It may be smaller than ``kspace``.
    coil_maps : the sensitivities themselves, complex, ``([slice,] coil, [z,] y, x)``.
    fluid : shaped like ``mask``; where the fluid is.
    t, dt : the frames' times, or their spacing, in s.
    period : in s, if the frames are one cycle.
    directions : each component's image axis, such as ``"x,y,-z"``. One named twice is a dual venc.
    scheme : ``"simple"``, or ``"balanced"`` for four-point Hadamard encoding.
    maxwell_phase : ``([slice,] [encoding,] [z,] y, x)``, the phase in radians that concomitant
        gradient fields added to each encoding.
    flow_off : the same scan with the flow stopped, which shows the background phase.
    moments : ``(encoding, 3)`` in rad per m/s along x, y, z, in place of ``venc``, ``scheme`` and
        ``directions``. The components are then the axes that they encode, and each one's ``venc``
        is the speed along it at which the first encoding wraps.

    Examples
    --------
    >>> kspace = np.ones((20, 2, 64, 48), complex)
    >>> scan = Measurement(kspace, ("frame", "encoding", "ky", "kx"), venc=1.5, period=0.8)
    >>> scan.image_shape, scan.components, scan.times[:3].tolist()
    ((64, 48), 1, [0.0, 0.04, 0.08])
    """

    kspace: Any = None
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
    image: Sliceable | None = None
    calibration: Array | None = None
    calibration_axes: tuple[str, ...] = ("coil", "ky", "kx")
    coil_maps: Array | None = None
    fluid: Array | None = None
    t: Array | None = None
    dt: float | None = None
    period: float | None = None
    directions: tuple[str, ...] | None = None
    scheme: str = "simple"
    maxwell_phase: Array | None = None
    flow_off: "Measurement | None" = None
    moments: Array | None = None

    def __post_init__(self) -> None:
        conversions: dict[str, Any] = {
            "axes": lambda names: parse_axes(",".join(names)),
            "calibration_axes": lambda names: parse_axes(",".join(names)),
            "venc": _numbers,
            "pixel_size": _numbers,
            "t": lambda times: np.ravel(times).astype(float),
            "directions": parse_directions,
            "moments": lambda values: np.asarray(values, float),
        }
        for name, convert in conversions.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, convert(value))
        self._check_data()
        self._apply_moments()
        self._check_scales()
        self._check_encoding()
        self._check_times()
        self._check_noise()
        self._check_sampling()
        self._check_calibration()
        self._check_maps()
        self._check_flow_off()
        for name in REGIONS:
            self._check_region(name, getattr(self, name))

    @property
    def data_name(self) -> str:
        return "kspace" if self.image is None else "image"

    @property
    def data(self) -> Sliceable:
        """``kspace`` or ``image``, whichever the scan has."""
        return self.kspace if self.image is None else self.image

    def size(self, axis: str) -> int:
        """The length of a named axis; 1 if the scan has none such."""
        return self.data.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def image_shape(self) -> tuple[int, ...]:
        return tuple(self.size(axis) for axis in K_AXES if axis in self.axes)

    @property
    def volume(self) -> tuple[int, ...]:
        """The image's shape as ``(z, y, x)``, with z of length 1 in 2-D."""
        return tuple(self.size(axis) for axis in K_AXES)

    @property
    def components(self) -> int:
        if self.moments is not None:
            return len(self.directions or ())
        return max(1, self.size("encoding") - 1)

    @property
    def times(self) -> Array | None:
        """Each frame's time in s. With a period alone, the frames divide it evenly."""
        count = self.size("frame")
        step = self.dt or (self.period and self.period / count)
        return self.t if self.t is not None or not step else step * np.arange(count)

    def read(self, frame: int, slice_: int) -> tuple[Array, Array]:
        """One frame of one slice: `data` as ``(repetition, encoding, coil, kz, ky, kx)``, zero
        where unmeasured, and its sampling ``(repetition, encoding, kz, ky, kx)``."""
        chosen = {"frame": frame, "slice": slice_}
        kspace = _canonical(self.data, self.axes, chosen)
        sampled = np.ones((1,) * 6, bool)
        if self.sampling is not None:
            sampled = _canonical(self.sampling, self._sampling_axes, chosen) != 0
        if (sampled != sampled[:, :, :1]).any():
            raise InputError("'sampling' differs between coils; give all coils the same pattern.")
        sampled = np.broadcast_to(sampled, kspace.shape)
        if self.sampling is not None:
            kspace = np.where(sampled, kspace, 0)
        if bad := kspace.size - np.count_nonzero(np.isfinite(kspace)):
            cure = "mark them as unmeasured in 'sampling'" if self.image is None else "make them 0"
            where = "".join(f" of {axis} {chosen[axis]}" for axis in chosen if axis in self.axes)
            raise InputError(
                f"'{self.data_name}' holds NaN or infinity in {bad} measured samples{where}; "
                f"repair them, or {cure}."
            )
        return kspace, sampled[:, :, 0]

    def read_calibration(self, slice_: int) -> Array | None:
        """One slice's calibration k-space, ``(encoding, coil, kz, ky, kx)``."""
        if self.calibration is None:
            return None
        return _canonical(self.calibration, self.calibration_axes, {"frame": 0, "slice": slice_})[0]

    def read_coil_maps(self, slice_: int) -> Array | None:
        """One slice's sensitivities, ``(coil, z, y, x)``."""
        return self._of_slice(self.coil_maps, "coil", slice_)

    def read_maxwell_phase(self, slice_: int) -> Array | None:
        """One slice's concomitant phase in radians, ``(encoding, z, y, x)``."""
        return self._of_slice(self.maxwell_phase, "encoding", slice_)

    def region(self, name: str, slice_: int, frame: int = 0) -> Array | None:
        """``mask``, ``support``, ``static`` or ``fluid`` of one image, as ``(z, y, x)``."""
        values = getattr(self, name)
        if values is None:
            return None
        place = {"frame": frame, "slice": slice_}
        volume = values[tuple(place[axis] for axis in self.region_axes(name))].reshape(self.volume)
        return volume.astype(np.int64) if name == "mask" else volume != 0

    def region_axes(self, name: str) -> tuple[str, ...]:
        """The axes that a region has before those of the image."""
        shape = getattr(self, name).shape
        options = [(), ("slice",), ("frame",), ("frame", "slice")]
        for axes in options if name in ("mask", "fluid") else options[:2]:
            if shape == (*map(self.size, axes), *self.image_shape):
                return axes
        raise InputError(
            f"'{name}' has the shape {shape}, but the image ([z,] y, x) is {self.image_shape}; "
            "give it that shape."
        )

    def _of_slice(self, values: Array | None, axis: str, slice_: int) -> Array | None:
        if values is None:
            return None
        slices = values.reshape(-1, self.size(axis), *self.volume)
        return slices[slice_ if len(slices) > 1 else 0]

    @property
    def _sampling_axes(self) -> tuple[str, ...]:
        if self.sampling is not None and len(self.sampling.shape) == len(self.axes):
            return self.axes
        return tuple(axis for axis in self.axes if axis in K_AXES)

    def _check_data(self) -> None:
        if (self.kspace is None) == (self.image is None):
            raise InputError("A scan needs either 'kspace' or 'image'; give exactly one of them.")
        name, shape = self.data_name, self.data.shape
        if len(shape) != len(self.axes):
            raise InputError(
                f"'{name}' has the shape {shape}, but its 'axes' are {','.join(self.axes)}; name "
                f"all {len(shape)} axes, from {', '.join(AXES)}."
            )
        if np.dtype(self.data.dtype).kind != "c":
            raise InputError(f"'{name}' holds {self.data.dtype}; it must be complex.")
        if 0 in shape or min(self.image_shape[-2:]) < 2:
            raise InputError(f"'{name}' of shape {shape} holds no image; check its axes.")
        if self.image is not None and self.sampling is not None:
            raise InputError("'sampling' describes k-space, and this scan has 'image'; remove it.")

    def _apply_moments(self) -> None:
        """Set the ``venc`` and ``directions`` that the moments imply."""
        if self.moments is None:
            return
        count = self.size("encoding")
        if self.moments.shape != (count, 3) or not np.isfinite(self.moments).all():
            raise InputError(
                f"'moments' has the shape {self.moments.shape}; give x, y and z, in rad per m/s, "
                f"for each of the {count} encodings."
            )
        steps = self.moments - self.moments[0]
        largest = np.abs(steps).max(axis=0)
        axes = np.flatnonzero(largest > _NO_MOMENT * largest.max())
        if not len(axes) or np.linalg.matrix_rank(steps[:, axes], rtol=_NO_MOMENT) < len(axes):
            raise InputError(
                "'moments' do not tell apart the velocities along the axes that they encode; "
                "their differences must be independent."
            )
        venc, directions = _numbers(np.pi / largest[axes]), tuple("xyz"[axis] for axis in axes)
        given = self.venc or venc
        is_same = len(given) in (1, len(venc)) and np.allclose(given, venc)
        if not is_same or self.directions not in (None, directions) or self.scheme != "simple":
            raise InputError("'moments' replace venc, scheme and directions; leave those out.")
        object.__setattr__(self, "venc", venc)
        object.__setattr__(self, "directions", directions)

    def _check_encoding(self) -> None:
        if self.scheme not in ("simple", "balanced"):
            raise InputError(f"'scheme' is '{self.scheme}'; it must be simple or balanced.")
        if self.scheme == "balanced" and self.size("encoding") != 4:
            raise InputError(
                f"The balanced scheme has 4 encodings, and this scan has {self.size('encoding')}; "
                "check 'scheme' and 'axes'."
            )
        if self.directions is not None and len(self.directions) != self.components:
            raise InputError(
                f"'directions' names {len(self.directions)} axes for {self.components} velocity "
                "components; give one each."
            )

    def _check_times(self) -> None:
        for name in ("dt", "period"):
            if (value := getattr(self, name)) is not None and not 0 < value < np.inf:
                raise InputError(f"'{name}' is {value}; it must be positive.")
        times, count = self.times, self.size("frame")
        if times is None:
            return
        if len(times) != count or not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
            raise InputError(f"'t' must hold {count} rising times, one for each frame; correct it.")
        if self.period is not None and np.ptp(times) > self.period * (1 + 1e-6):
            raise InputError(
                f"The frames span {np.ptp(times):g} s, more than the 'period' of {self.period:g} "
                "s; they must be one cycle. Check the units of both."
            )

    def _check_calibration(self) -> None:
        if self.calibration is None:
            return
        shape, axes = self.calibration.shape, self.calibration_axes
        sizes = dict(zip(axes, shape, strict=False))
        if (
            len(shape) != len(axes)
            or sizes.get("coil", 1) != self.size("coil")
            or sizes.get("slice", 1) not in (1, self.size("slice"))
            or any(sizes.get(axis, 1) > self.size(axis) for axis in K_AXES)
            or sizes.get("frame", 1) * sizes.get("repetition", 1) != 1
        ):
            raise InputError(
                f"'calibration' has the shape {shape} and the axes {','.join(axes)}. It needs the "
                f"scan's {self.size('coil')} coils, one frame and repetition, and k-axes of at "
                f"most {self.image_shape}; correct its 'axes'."
            )
        if self.calibration.dtype.kind != "c" or not np.isfinite(self.calibration).all():
            raise InputError("'calibration' must hold finite complex samples; repair or remove it.")

    def _check_maps(self) -> None:
        for name, axis in (("coil_maps", "coil"), ("maxwell_phase", "encoding")):
            if (values := getattr(self, name)) is None:
                continue
            inner = [(self.size(axis), *self.image_shape)]
            inner += [self.image_shape] * (self.size(axis) == 1)
            if values.shape not in [*inner, *((self.size("slice"), *shape) for shape in inner)]:
                raise InputError(
                    f"'{name}' has the shape {values.shape}; it must be ([slice,] {axis}, [z,] y, "
                    f"x), here {inner[0]}."
                )
            if not np.isfinite(values).all():
                raise InputError(f"'{name}' holds NaN or infinity; repair or remove it.")
        if self.maxwell_phase is not None and self.maxwell_phase.dtype.kind == "c":
            raise InputError("'maxwell_phase' is complex; it must be a phase in radians.")

    def _check_flow_off(self) -> None:
        if self.flow_off is None:
            return
        own, other = (
            (scan.size("slice"), scan.components, scan.image_shape)
            for scan in (self, self.flow_off)
        )
        if own != other:
            raise InputError(
                f"The flow-off scan has the slices, components and image shape {other}, and the "
                f"scan itself {own}; both must be of the same protocol."
            )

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
                f"of 'kspace', {self.data.shape}."
            )

    def _check_region(self, name: str, values: Array | None) -> None:
        if values is None:
            return
        self.region_axes(name)
        if values.dtype.kind == "c" or not (
            np.isfinite(values).all() and (values >= 0).all() and (values == np.rint(values)).all()
        ):
            raise InputError(f"'{name}' must hold booleans or whole numbers from 0; threshold it.")
        if not values.any():
            raise InputError(f"'{name}' selects no pixel; fill it in or remove it.")


def _numbers(values: Any) -> tuple[float, ...]:
    return tuple(np.ravel(values).astype(float).tolist())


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
