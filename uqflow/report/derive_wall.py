"""The report's part on wall shear stress."""

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.report.derive_energy import curve_picture
from uqflow.report.figures import Picture, Section, new_axes, picture
from uqflow.report.quoting import customary_unit
from uqflow.report.verdict import Remedies
from uqflow.report.wording import Wording

METHOD = (
    "The wall was located to a fraction of a voxel, and a no-slip profile was fitted beside "
    "it through the point-spread function. The wall shear stress is the viscosity times that "
    "profile's slope; its budget holds the wall's position and the profile's resolution."
)
REFERENCES: list[str] = []
FINDINGS: Wording = {
    "wall_position_std": ("Standard uncertainty of the wall's position", "m"),
    "wall_seen_share": ("Share of the wall that the magnitude shows", "%"),
    "wall_fitted_share": ("Share of the wall that has a stress", "%"),
    "wall_motion": ("RMS motion of the wall", "m"),
    "stokes_layer": ("Thickness of the oscillating boundary layer", "m"),
    "point_spread": ("Point-spread function", ""),
}
REMEDIES: Remedies = {
    "wall": "Show the wall with more contrast or a finer grid; for a meter, give --pipe-diameter.",
    "resolution": "Use smaller voxels or windows, so that the boundary layer spans several.",
}
_MOST_FACES = 20_000  # more take long to draw, and are smaller than a pixel


def sections(result: Result) -> list[Section]:
    stress = result["wall/mean_shear_stress"]
    unit, scale = customary_unit("Pa", float(stress.max()))
    several = "peak_wall_shear_stress" in result.measurands
    maps = [
        (stress / scale, f"Wall shear stress ({unit})", "viridis"),
        (result["wall/mean_shear_stress_std"] / scale, f"Standard uncertainty ({unit})", "magma"),
    ]
    captions = [
        "The stress's magnitude" + ", as a mean over the frames." * several + "." * (not several),
        "Its standard uncertainty.",
    ]
    if several:
        maps.append((result["wall/osi"], "Oscillatory shear index", "cividis"))
        captions.append("0 where the stress keeps its direction, and 0.5 where it has no mean.")
    pictures = [_wall(result, *each, text) for each, text in zip(maps, captions, strict=True)]
    if several:
        name = "Wall shear stress"
        pictures.append(curve_picture(result, "wall_shear_stress", name, "Its mean over the wall"))
    text = "The wall as it was found. Where the flow goes on beyond the mask, it is left open."
    return [Section("Wall shear stress", text, pictures)]


def _wall(result: Result, values: Array, label: str, colours: str, caption: str) -> Picture:
    position, faces = result["wall/position"], result["wall/faces"]
    length, metres = customary_unit("m", float(np.ptp(position, axis=0).max()))
    position = position / metres
    top = 0.5 if colours == "cividis" else float(np.percentile(values, 99.5))
    shades = ScalarMappable(Normalize(0, top or 1), colormaps[colours])
    painted = shades.to_rgba(values[faces].mean(axis=1))
    if faces.shape[1] == 2:
        axes = new_axes(aspect="equal")
        lines = LineCollection(list(position[faces, :2]), colors=painted, lw=5, capstyle="round")
        axes.add_collection(lines)
        axes.margins(0.1)
    else:
        axes = new_axes(projection="3d")
        # Light from one side gives the shape away, without changing the colours much.
        light = np.abs(result["wall/normal"][faces].mean(axis=1) @ (0.3, -0.6, 0.74))
        painted[:, :3] *= 0.8 + 0.2 * light[:, None]
        drawn = slice(None, None, -(-len(faces) // _MOST_FACES))
        solid = Poly3DCollection(position[faces[drawn]], facecolors=painted[drawn], lw=0.3)
        solid.set_edgecolor(painted[drawn])
        axes.add_collection(solid, autolim=False)
        limits = zip(("xlim", "ylim", "zlim"), position.min(0), position.max(0), strict=True)
        axes.set(zlabel=f"z ({length})", **{name: (low, high) for name, low, high in limits})
        axes.set_box_aspect(np.ptp(position, axis=0), zoom=0.85)  # type: ignore[call-arg]
        axes.locator_params(nbins=3)
    axes.set(xlabel=f"x ({length})", ylabel=f"y ({length})")
    axes.figure.colorbar(shades, ax=axes, label=label, shrink=0.8, pad=0.12)
    return picture(axes, caption)
