"""Choose one scan among NIfTI files, and undo the ways in which dcm2niix splits and merges it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from uqflow.core.arrays import Sliceable
from uqflow.core.errors import InputError
from uqflow.formats.disk import lazy
from uqflow.formats.importers.mri.images.image_type import ONLY_ANGIOGRAM, Kind
from uqflow.formats.importers.mri.images.nifti_files import Nifti
from uqflow.formats.importers.mri.images.sidecar import Sidecar
from uqflow.formats.importers.notes import Notes


@dataclass(frozen=True)
class Images:
    """One file's images, or those of a cine that has a file for each of its ``times`` (s)."""

    name: str
    file: Nifti
    sidecar: Sidecar
    kind: Kind | None
    times: tuple[float, ...] = ()

    @property
    def volumes(self) -> int:
        return (*self.file.array.shape, 1)[3]

    @property
    def is_magnitude(self) -> bool:
        return self.kind in ("magnitude", "angiogram")

    def taken(self, volumes: Sequence[int]) -> "Images":
        return replace(self, file=replace(self.file, array=lazy.taken(self.file.array, 3, volumes)))

    def lies_like(self, other: "Images") -> bool:
        a, b = self.file, other.file
        is_placed = (
            a.affine is None or b.affine is None or np.allclose(a.affine, b.affine, atol=0.05)
        )
        return is_placed and a.array.shape[:3] == b.array.shape[:3]


def one_scan(
    found: list[Images], numbers: tuple[int, ...] | None, is_folder: bool, notes: Notes
) -> list[Images]:
    """The phases of one scan with their magnitude, and each cine in one piece.

    ``numbers`` are the series that the user named. A folder may hold other scans too, whereas
    files that were named one by one are all taken to belong together.
    """
    found = [part for images in found for part in _unmixed(images) if part.kind != "other"]
    if absent := set(numbers or ()) - {images.sidecar.series for images in found}:
        raise InputError(
            f"No sidecar is of series {min(absent)}; correct --series.{_listing(found)}"
        )
    named = found
    if numbers is not None:
        named = [each for number in numbers for each in found if each.sidecar.series == number]
    phases = [images for images in named if not images.is_magnitude]
    if is_folder and numbers is None:
        phases = _only_flow_scan(phases, found)
    if not phases:
        raise InputError("The source holds no phase or velocity images; give those as well.")
    magnitudes = _fitting(named, phases, is_folder) or _fitting(found, phases, is_folder)
    magnitudes = [_anatomy(images, phases, notes) for images in magnitudes]
    if any(images.kind == "angiogram" for images in magnitudes):
        notes.warn(ONLY_ANGIOGRAM)
    cines = _as_cines(phases) + _as_cines(magnitudes)
    _check_same_times(cines)
    return cines


def _check_same_times(cines: list[Images]) -> None:
    longest = max(cines, key=lambda cine: len(cine.times))
    for cine in cines:
        if 0 < len(cine.times) < len(longest.times):
            lost = sorted(set(longest.times) - set(cine.times))
            raise InputError(
                f"Frames are lost: the {cine.kind or 'images'} of {cine.name} has none at "
                f"{', '.join(f'{1e3 * time:g}' for time in lost)} ms; give all of the scan's files."
            )


def _listing(found: list[Images]) -> str:
    kinds = {
        f"series {each.sidecar.series}, {each.kind or 'of no stated kind'}": 0 for each in found
    }
    return " There are:" + "".join(f"\n  {line}" for line in kinds)


def _unmixed(images: Images) -> list[Images]:
    """Split GE's series, which holds the velocities and the magnitudes and does not say so."""
    sidecar = images.sidecar
    if sidecar.is_mixed:
        raise InputError(
            f"NIfTI {images.name} mixes magnitudes and phases in an order that its sidecar does "
            "not give; import the DICOM files instead."
        )
    if not sidecar.is_by("ge") or images.volumes < 2 or images.kind not in (None, "magnitude"):
        return [images]
    values = (images.file.array[:, :, :, volume] for volume in range(images.volumes))
    is_signed = np.array([volume.min() < -0.05 * volume.max() for volume in values])
    if is_signed.all() or not is_signed.any():
        return [replace(images, kind="phase" if is_signed.all() else "magnitude")]
    if 2 * is_signed.sum() != len(is_signed):
        raise InputError(
            f"NIfTI {images.name} holds several directions and the magnitude in an order that its "
            "sidecar does not give; import the DICOM files instead."
        )
    phase, magnitude = (np.flatnonzero(chosen).tolist() for chosen in (is_signed, ~is_signed))
    return [
        replace(images.taken(phase), kind="phase"),
        replace(images.taken(magnitude), kind="magnitude"),
    ]


def _only_flow_scan(phases: list[Images], found: list[Images]) -> list[Images]:
    """A field map is a phase image too, but has no venc. Series belong together only if they name
    different directions."""
    phases = [images for images in phases if images.kind == "phase"] or phases
    phases = [each for each in phases if each.sidecar.vencs(each.file, Notes())] or phases
    directions = {images.sidecar.series: images.sidecar.direction for images in phases}
    is_one = len(directions) == 1 or len(set(directions.values()) - {None}) == len(directions)
    if phases and not (is_one and all(map(phases[0].lies_like, phases))):
        raise InputError(
            "Several phase series may be separate scans; name those of one, as in --series "
            f"{phases[0].sidecar.series}.{_listing(found)}"
        )
    return phases


def _fitting(pool: list[Images], phases: list[Images], is_folder: bool) -> list[Images]:
    """The magnitudes that go best with the phases. Of several series, that is the first phase's
    own, or else the last before it, as scanners number them."""
    fitting = [images for images in pool if images.is_magnitude]
    fitting = list(filter(phases[0].lies_like, fitting)) or ([] if is_folder else fitting)
    fitting = [images for images in fitting if images.volumes % phases[0].volumes == 0] or fitting
    # A file of two kinds has the sidecar of either.
    anatomical = [each for each in fitting if each.kind == "magnitude" or _holds_more(each, phases)]
    fitting = anatomical or fitting
    own = phases[0].sidecar.series or 0
    series = {images.sidecar.series for images in fitting}
    if len(series) > 1 and None not in series and (is_folder or own in series):
        best = min((number or 0 for number in series), key=lambda n: (n > own, abs(n - own)))
        return [images for images in fitting if images.sidecar.series == best]
    return fitting


def _holds_more(magnitude: Images, phases: list[Images]) -> bool:
    return magnitude.sidecar.is_by("philips") and magnitude.volumes == 2 * phases[0].volumes


def _anatomy(magnitude: Images, phases: list[Images], notes: Notes) -> Images:
    """Where Philips' anatomy shares a file with its angiogram, the anatomy's volumes.

    An angiogram is brighter where the fluid is faster. So the anatomy is the one that gives the
    lower mean speed, when each is used to weight the phase image of the same time.
    """
    if not _holds_more(magnitude, phases):
        return magnitude
    phase = next((each for each in phases if each.sidecar.times == magnitude.sidecar.times), None)
    if phase is None:
        return replace(magnitude.taken([0]), kind="magnitude")  # the lost frame is named later

    def mean_speed(volumes: list[int]) -> float:
        weighted = total = 0.0
        for frame, volume in enumerate(volumes):
            weights = magnitude.file.array[:, :, :, volume]
            speed = np.abs(phase.file.array[(slice(None),) * 3 + (frame,) * (count > 1)])
            weighted += float(np.vdot(weights, speed))
            total += float(weights.sum())
        return weighted / total if total else np.inf

    count = phase.volumes
    volumes = np.arange(2 * count)
    layouts = [*volumes.reshape(2, count).tolist(), *volumes.reshape(count, 2).T.tolist()]
    notes.facts["Angiogram"] = "it shares the magnitude's files, and was left out"
    return replace(magnitude.taken(min(layouts, key=mean_speed)), kind="magnitude")


def _as_cines(files: list[Images]) -> list[Images]:
    """Join the files of a series that hold one trigger time each, as dcm2niix writes Philips'."""
    series: dict[object, list[Images]] = {}
    for images in files:
        series.setdefault((images.sidecar.series, images.sidecar.direction), []).append(images)
    cines = []
    for parts in series.values():
        # dcm2niix leaves out a trigger time of 0.
        times = [(part.sidecar.times or [0.0])[0] for part in parts]
        is_single = all(part.volumes == 1 and len(part.sidecar.times) < 2 for part in parts)
        if not is_single or len(set(times)) == 1:
            cines += parts
            continue
        if len(set(times)) < len(times) or not all(map(parts[0].lies_like, parts)):
            raise InputError(
                "Several NIfTI files of one series have the same trigger time, or lie elsewhere; "
                "give the files of one scan, or import its DICOM files."
            )
        frames = [parts[number].file.array for number in np.argsort(times)]
        cines.append(
            replace(
                parts[0],
                name=f"{parts[0].name} and {len(parts) - 1} more",
                file=replace(parts[0].file, array=_along_time(frames)),
                times=tuple(sorted(times)),
            )
        )
    return cines


def _along_time(frames: list[Sliceable]) -> lazy.Lazy:
    volumes = [lazy.without_axes(frame, range(3, len(frame.shape))) for frame in frames]
    shape = (*volumes[0].shape, len(volumes))
    return lazy.along(3, shape, np.float32, lambda frame, rest: volumes[frame][rest])
