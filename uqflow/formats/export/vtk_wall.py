"""A vessel's wall as a surface for ParaView, with its shear stress."""

from pathlib import Path
from typing import IO

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Result

_GROUP = "wall/"


def wall_times(result: Result) -> list[float]:
    """The time or number of each frame of the wall's stress; none if there is no wall."""
    if "wall/faces" not in result:
        return []
    first = result.dims("wall/shear_stress")[0]
    return [0] if first == "node" else result[first].tolist()


def write_wall(result: Result, frame: int, path: Path) -> None:
    """One ``frame`` as binary legacy VTK: triangles, or in a slice line segments."""
    position, faces = result["wall/position"], result["wall/faces"]
    arrays = {
        name.removeprefix(_GROUP): np.asarray(
            result.lazy(name)[... if dims[0] == "node" else frame]
        )
        for name in result
        if name.startswith(_GROUP)
        and name != "wall/position"
        and "node" in (dims := result.dims(name))
    }
    count, corners = len(position), faces.shape[1]
    with path.open("wb") as file:
        file.write(
            b"# vtk DataFile Version 3.0\nuqflow derive, SI units\nBINARY\nDATASET POLYDATA\n"
        )
        _block(file, f"POINTS {count} double", position)
        cells = np.column_stack([np.full(len(faces), corners), faces])
        kind = "POLYGONS" if corners == 3 else "LINES"
        _block(file, f"{kind} {len(cells)} {cells.size}", cells, ">i4")
        file.write(f"POINT_DATA {count}\nFIELD fields {len(arrays)}\n".encode())
        for name, values in arrays.items():
            _block(file, f"{name} {values.size // count} {count} double", values)


def _block(file: IO[bytes], heading: str, values: Array, dtype: str = ">f8") -> None:
    file.write(f"{heading}\n".encode() + np.asarray(values, dtype).tobytes() + b"\n")
