"""Bruker ParaVision's images: ``2dseq``, described by ``visu_pars`` and the scan's ``method``."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.formats.disk.lazy import FileBytes, raw_array
from uqflow.formats.importers.mri.images.channels import is_named_magnitude
from uqflow.formats.importers.mri.images.directions import Direction
from uqflow.formats.importers.mri.images.file_kinds import files_in
from uqflow.formats.importers.mri.images.flow_images import VELOCITY_UNITS, Scale
from uqflow.formats.importers.mri.images.planes.jcamp import read_parameters
from uqflow.formats.importers.mri.images.planes.plane import Plane, Planes

_WORDS = {
    "_8BIT_UNSGN_INT": "u1",
    "_16BIT_SGN_INT": "i2",
    "_32BIT_SGN_INT": "i4",
    "_32BIT_FLOAT": "f4",
}
_TIME_GROUPS = {"FG_MOVIE", "FG_CARDIAC_MOVIE", "FG_CYCLE"}
_GRADIENTS = {"ReadDirection": "read_enc", "PhaseDirection": "phase_enc"}
Parameters = dict[str, list[str]]


@dataclass(frozen=True)
class _Frame:
    """What ParaVision calls a frame: one 2-D image or one volume. ``at`` is its place in each
    frame group, and ``rows`` its row in each parameter that depends on a group."""

    visu: Parameters
    number: int
    at: dict[str, int]
    rows: dict[str, int]

    def get(self, name: str, width: int = 1) -> list[str]:
        """The frame's row of a parameter that follows a group, or the frames, or is shared."""
        values = self.visu.get(name, [])
        is_per_frame = len(values) == width * int(self.visu["VisuCoreFrameCount"][0])
        row = self.rows.get(name, self.number if is_per_frame else 0)
        return values[row * width : (row + 1) * width]

    def text(self, name: str) -> str:
        return "".join(self.get(name)).strip()


def read_planes(sources: Sequence[Path]) -> Planes:
    """The images of the flow scans in ``sources``: a study's folder, a scan's, or a ``2dseq``.

    The reconstruction ``SCAN/pdata/N`` is the series 100 · SCAN + N.
    """
    folders = [source if source.is_dir() else source.parent for source in sources]
    paths = [path.resolve() for path in files_in(folders) if path.name == "2dseq"]
    if not paths:
        raise InputError("There is no 2dseq here; give the scan's folder, with its pdata.")
    series: dict[str, list[Plane]] = {}
    stored: dict[Path, Sliceable] = {}
    for count, path in enumerate(paths, 1):
        scan = path.parent.parent.parent
        is_numbered = scan.name.isdecimal() and path.parent.name.isdecimal()
        number = 100 * int(scan.name) + int(path.parent.name) if is_numbered else count
        try:
            method = read_parameters(scan / "method") if (scan / "method").is_file() else {}
            if len(paths) > 1 and method and "FlowRange" not in method:
                continue
            if not path.with_name("visu_pars").is_file():
                raise InputError("its visu_pars is missing; copy the scan's whole folder.")
            visu = read_parameters(path.with_name("visu_pars"))
            stored[path] = _images(path, visu)
            for frame in _frames(visu):
                key = f"{path} {frame.at.get('FG_FLOW')}"
                series.setdefault(key, []).extend(_planes(path, number, frame, method))
        except InputError as error:
            raise InputError(f"Bruker series {number}: {error}") from None
        except (ArithmeticError, LookupError, ValueError):
            raise InputError(
                f"The visu_pars or method of Bruker series {number} is cut off or damaged; copy "
                "it again."
            ) from None
    return Planes("Bruker 2dseq", series, lambda plane: np.asarray(stored[plane.path][plane.index]))


def _images(path: Path, visu: Parameters) -> Sliceable:
    """The stored numbers ``(image, y, x)``."""
    sizes = [int(size) for size in visu["VisuCoreSize"]]
    if len(sizes) < 2 or set(visu.get("VisuCoreDimDesc", ())) - {"spatial"}:
        raise InputError("it holds no images; give a flow map's folder.")
    if any(map(int, visu.get("VisuCoreTransposition", ()))):
        raise InputError("some of its frames are transposed; export it as DICOM.")
    order = ">" if visu["VisuCoreByteOrder"] == ["bigEndian"] else "<"
    count = int(visu["VisuCoreFrameCount"][0]) * math.prod(sizes[2:])
    dtype = order + _WORDS[visu["VisuCoreWordType"][0]]
    return raw_array(FileBytes(path), 0, (count, sizes[1], sizes[0]), dtype)


def _frames(visu: Parameters) -> Iterator[_Frame]:
    """Each frame group is (length, name, comment, first dependent parameter, their number), and
    each dependent parameter (name, first row). The first group varies fastest."""
    groups = np.reshape(visu.get("VisuFGOrderDesc", []), (-1, 5)).tolist()
    dependent = np.reshape(visu.get("VisuGroupDepVals", []), (-1, 2)).tolist()
    lengths = [int(group[0]) for group in groups]
    others = [name for size, name, *_ in groups if int(size) > 1]
    others = [name for name in others if name not in ("FG_SLICE", "FG_FLOW")]
    if len(others) > 1 or set(others) - _TIME_GROUPS:
        raise InputError(
            f"its frames vary in {', '.join(others)}; reconstruct it with slices, flow directions "
            "and one kind of time alone."
        )
    if math.prod(lengths) != int(visu["VisuCoreFrameCount"][0]):
        raise ValueError("the groups do not make up the frames")
    for number, places in enumerate(np.ndindex(*lengths[::-1])):
        at: dict[str, int] = {}
        rows: dict[str, int] = {}
        for (_, name, _, first, count), place in zip(groups, places[::-1], strict=True):
            at[name] = place
            own = dependent[int(first) : int(first) + int(count)]
            rows |= {parameter: int(row) + place for parameter, row in own}
        yield _Frame(visu, number, at, rows)


def _planes(path: Path, series: int, frame: _Frame, method: Parameters) -> Iterator[Plane]:
    sizes = [int(size) for size in frame.visu["VisuCoreSize"]]
    edges = np.array(frame.visu["VisuCoreExtent"], float) / sizes
    axes = np.array(frame.get("VisuCoreOrientation", 9), float).reshape(3, 3)
    corner = np.array(frame.get("VisuCorePosition", 3), float).reshape(3)
    depth, flow = math.prod(sizes[2:]), _flow(frame, method, axes)
    is_reversed = frame.text("VisuCoreDiskSliceOrder") == "disk_reverse_slice_order"
    for plane in range(depth):
        steps = depth - 1 - plane if is_reversed else plane
        yield Plane(
            path=path,
            index=frame.number * depth + plane,
            series=series,
            shape=(sizes[1], sizes[0]),
            spacing=(float(edges[1]), float(edges[0])),
            orientation=tuple(axes[:2].ravel().tolist()),
            position=tuple((corner + steps * edges[-1] * axes[2]).tolist()),
            is_volume=depth > 1,
            rank=(sum(frame.at.get(name, 0) for name in _TIME_GROUPS), 0),
            slope=float(frame.text("VisuCoreDataSlope") or 1),
            intercept=float(frame.text("VisuCoreDataOffs") or 0),
            **flow,
        )


def _flow(frame: _Frame, method: Parameters, axes: Array) -> dict[str, Any]:
    """The fields of `Plane` that say what a frame shows: by its unit, its type or its comment."""
    unit = VELOCITY_UNITS.get(frame.text("VisuCoreDataUnits").lower())
    is_phase = frame.text("VisuCoreFrameType") == "PHASE_IMAGE"
    is_magnitude = is_named_magnitude(frame.text("VisuFGElemComment"))
    if is_magnitude:
        return {"kind": "magnitude"}
    scale = Scale.of_phase(-np.pi, np.pi) if is_phase else None
    encoded = "".join(method.get("FlowEncodingDirection", ()))
    direction = Direction(None) if encoded == "SliceDirection" else None
    if _GRADIENTS.get(encoded) in (gradients := frame.get("VisuAcqGradEncoding", 2)):
        direction = Direction(tuple(axes[gradients.index(_GRADIENTS[encoded])].tolist()), True)
    return {
        "kind": "phase" if unit or is_phase or is_magnitude is False else "magnitude",
        "scale": Scale.of_velocity(unit) if unit else scale,
        "venc": float(method.get("FlowRange", ["0"])[0]) / 100 or None,
        "direction": direction,
    }
