"""Philips PAR/REC, versions 4.0 to 4.2. nibabel parses the header and gives its geometry."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.disk.lazy import FileBytes
from uqflow.formats.importers.mri.images import philips
from uqflow.formats.importers.mri.images.file_kinds import files_in
from uqflow.formats.importers.mri.images.flow_images import Scale
from uqflow.formats.importers.mri.images.image_type import Kind
from uqflow.formats.importers.mri.images.planes.plane import Plane, Planes
from uqflow.formats.text.decoding import read_text

_MAGNITUDE, _PHASE = 0, 3
_PHASE_CONTRAST = 4
"""The 'scanning sequence' of a velocity map and of an angiogram. The anatomy has another."""
_KEYS = ("slice number", "dynamic scan number", "cardiac phase number")


def read_planes(sources: Sequence[Path]) -> Planes:
    """The images of each PAR file among ``sources``, as a series numbered like its DICOM.

    Either file of a pair may be named. Messages count the files, whose names may be a patient's.
    """
    from nibabel.parrec import PARRECError

    named = [path for path in files_in(sources) if path.suffix.lower() in (".par", ".rec")]
    series, bits = {}, {}
    for number, path in enumerate({path.with_suffix(""): path for path in named}.values(), 1):
        par, rec = (_beside(path, suffix, number) for suffix in (".par", ".rec"))
        try:
            series[str(par)], bits[rec] = _read_header(par, rec)
        except InputError as error:
            raise InputError(f"PAR file {number}: {error}") from None
        except (PARRECError, LookupError, OSError, TypeError, ValueError):
            raise InputError(
                f"PAR file {number} is cut off, damaged or not of version 4; export it again."
            ) from None

    def read(plane: Plane) -> Array:
        dtype = np.dtype(f"<u{bits[plane.path] // 8}")
        size = plane.shape[0] * plane.shape[1] * dtype.itemsize
        data = FileBytes(plane.path).read(plane.index * size, size)
        if len(data) < size:
            raise InputError(f"The REC file of series {plane.series} is cut off; copy it again.")
        return np.frombuffer(data, dtype).reshape(plane.shape)

    return Planes("Philips PAR/REC", series, read)


def _beside(path: Path, suffix: str, number: int) -> Path:
    for found in (path.with_suffix(suffix.upper()), path.with_suffix(suffix)):
        if found.is_file():
            return found
    raise InputError(
        f"PAR/REC pair {number} lacks its {suffix.upper()} file; put both in one folder."
    )


def _read_header(par: Path, rec: Path) -> tuple[list[Plane], int]:
    """The first echo's images, and the bits of a stored pixel."""
    from nibabel import parrec

    with warnings.catch_warnings(action="ignore"):  # of lost images, which are refused later
        general, rows = parrec.parse_PAR_header(io.StringIO(read_text(par)))
        header = parrec.PARRECHeader(general, rows, permit_truncated=True)
        to_patient = header.get_affine()[:3] * [[-1], [-1], [1]]
    rows = rows[rows["echo number"] == rows["echo number"].min()]
    keys = rows[[*_KEYS, "image_type_mr", "scanning sequence"]].tolist()
    if len(set(keys)) < len(keys):
        raise InputError(
            "it has several images of one slice, time and type, which its header does not tell "
            "apart; export each direction as a file of its own."
        )
    is_mapped = (rows["image_type_mr"] == _PHASE) & (rows["scanning sequence"] == _PHASE_CONTRAST)
    slices = np.unique(rows["slice number"]).tolist()
    if len(slices) < general["max_slices"]:
        raise InputError(
            f"it lists {len(slices)} of its {general['max_slices']} slices; export all."
        )
    planes = [
        _plane(rec, general, row, _kind(row, is_mapped.any()), to_patient, slices) for row in rows
    ]
    return planes, int(rows["image pixel size"][0])


def _kind(row: Any, has_velocity_map: bool) -> Kind:
    is_contrast = row["scanning sequence"] == _PHASE_CONTRAST
    if row["image_type_mr"] == _MAGNITUDE:
        return "angiogram" if is_contrast else "magnitude"
    is_velocity = row["image_type_mr"] == _PHASE and (is_contrast or not has_velocity_map)
    return "phase" if is_velocity else "other"


def _plane(
    rec: Path, general: dict[str, Any], row: Any, kind: Kind, to_patient: Array, slices: list[int]
) -> Plane:
    """One line of the header. ``to_patient`` takes (column, row, slice, 1) to DICOM's mm."""
    slope, intercept = float(row["rescale slope"]), float(row["rescale intercept"])
    flow: dict[str, Any] = {}
    if kind == "phase":
        venc, direction = philips.encoding(general["phase_enc_velocity"], None)
        scale = Scale.of_phase(intercept, -intercept) if intercept < 0 else None
        if venc is not None and np.isclose(intercept, -100 * venc, rtol=0.01):
            scale = Scale.of_velocity("cm/s")
        flow = {"venc": venc, "direction": direction, "scale": scale}
    elif gain := slope * float(row["scale slope"]):  # it may differ from image to image
        slope, intercept = slope / gain, intercept / gain
    in_plane = to_patient[:, :2] / np.linalg.norm(to_patient[:, :2], axis=0)
    is_cine = general["max_cardiac_phases"] > 1
    return Plane(
        path=rec,
        index=int(row["index in REC file"]),
        series=100 * general["acq_nr"] + general["recon_nr"],
        kind=kind,
        shape=(int(row["recon resolution"][1]), int(row["recon resolution"][0])),
        spacing=tuple(row["pixel spacing"][::-1].tolist()),
        orientation=tuple(in_plane.T.ravel().tolist()),
        position=tuple((to_patient @ (0, 0, slices.index(row["slice number"]), 1)).tolist()),
        is_volume=general["scan_mode"] == "3D",
        rank=(int(row["dynamic scan number"]), int(row["cardiac phase number"])),
        slope=slope,
        intercept=intercept,
        time=float(row["trigger_time"]) / 1e3 if is_cine else None,
        frames=general["max_cardiac_phases"],
        heart_rate=float(row["cardiac frequency"]) or None,
        **flow,
    )
