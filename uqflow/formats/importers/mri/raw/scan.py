"""From a raw file's readouts and header to a measurement."""

from dataclasses import replace

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import listed
from uqflow.formats.importers.mri.raw.gating import in_time
from uqflow.formats.importers.mri.raw.lines import on_grid
from uqflow.formats.importers.mri.raw.maxwell import maxwell_phase
from uqflow.formats.importers.mri.raw.noise_scan import scaled_noise
from uqflow.formats.importers.mri.raw.readouts import (
    CALIBRATION,
    Lines,
    occurrences,
    ranks,
)
from uqflow.formats.importers.mri.raw.selection import image_readouts, turned_centres
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import K_AXES, Measurement


def to_measurement(lines: Lines, noise: Lines, settings: MriImport, notes: Notes) -> Measurement:
    """The scan in ``lines``, with the noise readouts of ``noise``, which may be the same file's.

    The image readouts are chosen, timed, and put on their Cartesian grid. The noise is scaled to
    their dwell time. Separate calibration lines, and the header's venc, directions and Maxwell
    terms, are added where the file has them.
    """
    image = replace(lines, readouts=image_readouts(lines, settings, notes))
    _check_counters(image.readouts, settings, notes)
    timed = in_time(image, settings, notes)
    scan = on_grid(timed.lines, settings.repetitions_as != "repetition", notes)
    samples = scaled_noise(noise, image, notes)
    if samples is not None and timed.noise_gain != 1:
        samples *= np.float32(timed.noise_gain**0.5)
        notes.facts["Noise scaling"] += f"; times {timed.noise_gain**0.5:.3f} for the gating"
    scan = _with_calibration(scan, lines, notes)
    directions = lines.directions if len(lines.directions) == scan.components else None
    if directions is not None:
        notes.facts["Header's directions"] = f"{','.join(directions)}; it does not state signs"
    return replace(
        scan,
        noise=samples,
        venc=_venc(lines.venc, scan.components, settings, notes),
        directions=directions,
        t=timed.t,
        period=timed.period,
        maxwell_phase=None if settings.no_maxwell else maxwell_phase(image, scan, notes),
    )


def _check_counters(readouts: Array, settings: MriImport, notes: Notes) -> None:
    """Counters are renumbered without gaps, which must not hide that all of a frame is lost."""
    for counter in ("phase", "repetition", "slice", "set"):
        numbers = np.unique(readouts[counter]).astype(int)
        step = int(np.gcd.reduce(np.diff(numbers))) or 1
        lost = np.setdiff1d(np.arange(numbers[0], numbers[-1], step), numbers).tolist()
        if lost and counter == "phase" and settings.cardiac_phases is None:
            raise InputError(
                f"it has no readout of the cardiac {listed('phase', lost)}, so a volume or a peak "
                "would be wrong; export the whole scan."
            )
        if lost:
            notes.warn(f"No readout has the {listed(counter, lost)}; check that the file is whole.")


def _venc(
    stated: tuple[float, ...], components: int, settings: MriImport, notes: Notes
) -> tuple[float, ...] | None:
    """The header's vencs in m/s, if they fit the number of components. A single one serves all,
    with a warning.
    """
    if not stated or not all(0 < value < np.inf for value in stated):
        return None
    if len(stated) != components and len(set(stated)) > 1:
        if settings.venc is None:
            notes.warn(
                f"The header has {len(stated)} vencs for {components} components; give --venc."
            )
        return None
    notes.facts["Header's venc"] = ", ".join(f"{100 * value:g}" for value in stated) + " cm/s"
    if len(stated) < components and settings.venc is None:
        notes.warn(
            f"The header states one venc, {100 * stated[0]:g} cm/s, which is taken for all "
            f"{components} components unless --venc gives one for each. Siemens' converter keeps "
            "only the first. For a dual venc, also name its direction twice: --directions z,z."
        )
    return stated if len(stated) == components else stated[:1]


def _with_calibration(scan: Measurement, lines: Lines, notes: Notes) -> Measurement:
    """Add the file's separate calibration lines, as a small centred k-space.

    Coil maps need one image, so the first readout of each line is taken, from the first set.
    """
    readouts = lines.readouts[lines.readouts["role"] == CALIBRATION]
    if not len(readouts):
        return scan
    for counter in ("set", "echo", "phase", "repetition", "average"):
        readouts = readouts[readouts[counter] == readouts[counter].min()]
    readouts = readouts[
        occurrences(ranks(*(readouts[name] for name in ("slice", "partition", "line")))) == 0
    ]
    slices = len(np.unique(readouts["slice"]))
    if (readouts["coils"] != scan.size("coil")).any() or slices != scan.size("slice"):
        notes.warn("The calibration scan has other coils or slices than the image; left out.")
        return scan
    readouts["centre"] = turned_centres(readouts, lines.vendor)
    centres = []
    for name, of_image in zip(("partition", "line"), lines.centre, strict=True):
        # These lines may be numbered like the image's, or from 0 on their own.
        low, high = int(readouts[name].min()), int(readouts[name].max())
        stated = (int(readouts[f"centre_{name}"][0]), of_image or 0)
        inner = [c for c in stated if abs(c - (low + high) / 2) <= (high - low) / 4]
        centres.append(inner[0] if inner else (low + high + 1) // 2)
    small = replace(
        lines, readouts=readouts, matrix=(2, 2, lines.matrix[2]), centre=(centres[0], centres[1])
    )
    made = on_grid(small, True, Notes())
    if any(made.size(axis) > scan.size(axis) for axis in K_AXES):
        notes.warn("The calibration scan has a larger matrix than the image; left out.")
        return scan
    notes.facts["Calibration"] = f"{len(readouts) // slices} separate lines, for the coil maps"
    return replace(scan, calibration=made.data[...], calibration_axes=made.axes)
