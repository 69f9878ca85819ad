"""The report of ``ptv-uq``."""

import numpy as np
from matplotlib.collections import LineCollection

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.report.figures import (
    BLUE,
    GREY,
    ORANGE,
    Picture,
    Section,
    TextTable,
    draw_map,
    new_axes,
    picture,
)

MOST_ROWS = 200_000
MOST_SEGMENTS = 6000
AXIS_COLOURS = (BLUE, ORANGE, "#3a8a4a")
SOURCES = {
    "image": "Particle images: noise and overlap",
    "calibration": "Calibration",
    "bias": "Bias: mean disparity left in the sub-volumes",
    "pairs": "Two particles too close to resolve",
    "vibration": "Cameras that shake between frames",
    "tracker": "The other tracker's offsets from the images",
}


def sections(result: Result) -> list[Section]:
    position, std = _sample(result, "particles/position"), _sample(result, "particles/position_std")
    found = [_positions(result, position, std)] if np.isfinite(std).any() else []
    if result.findings["vectors"]:
        found.append(_velocities(result))
    return [*found, _sources(result), _calibration(result)]


def _sample(result: Result, name: str) -> Array:
    """Evenly spread rows, so that a long recording is never read whole."""
    field = result.lazy(name)
    return np.asarray(field[:: field.shape[0] // MOST_ROWS + 1])


def _positions(result: Result, position: Array, std: Array) -> Section:
    findings = result.findings
    text = (
        f"{findings['particles']} particles, of which an estimated {findings['ghost_share']:.1%} "
        f"are ghosts. One pixel spans {1e3 * findings['pixel_size']:.3g} mm."
    )
    pictures = [
        _histogram(1e6 * std, "Standard uncertainty of position (µm)", "xyz", "Particles"),
        *(_uncertainty_map(result, position, std, plane) for plane in ((0, 1), (0, 2))),
    ]
    return Section("Positions", text, pictures)


def _histogram(std: Array, label: str, names: str, counted: str) -> Picture:
    std = std[np.isfinite(std[:, 0])]
    axes = new_axes()
    edges = np.linspace(0, 1.2 * np.percentile(std, 98, axis=0).max() if len(std) else 1, 60)
    for column, name, colour in zip(std.T if len(std) else (), names, AXIS_COLOURS, strict=False):
        axes.hist(column, edges.tolist(), histtype="step", color=colour, label=name)
        axes.axvline(np.sqrt(np.mean(column**2)), color=colour, linestyle="--", linewidth=1)
    axes.set(xlabel=label, ylabel=counted)
    if len(std):
        axes.legend(frameon=False)
    return picture(axes, "The stated uncertainties. Dashed lines mark their RMS.")


def _uncertainty_map(
    result: Result, position: Array, std: Array, plane: tuple[int, int]
) -> Picture:
    known = np.isfinite(std[:, 0])
    span = 1e3 * np.array(result.findings["volume"])[list(plane)]
    size = np.diff(span)[:, 0]
    cells = np.clip(size * np.sqrt(known.sum() / 25 / size.prod()), 2, 30).astype(int)
    points, variance = 1e3 * position[known][:, plane], np.sum(std[known] ** 2, axis=1)
    count, total = (np.histogramdd(points, cells, span, weights=w)[0] for w in (None, variance))
    rms = 1e6 * np.sqrt(total / np.where(count > 0, count, np.nan)).T
    across, up = ("xyz"[axis] for axis in plane)
    axes = new_axes()
    draw_map(
        axes, rms, "RMS uncertainty (µm)", tuple(span.ravel()), (f"{across} (mm)", f"{up} (mm)")
    )
    return picture(axes, f"Position uncertainty, all three axes combined, over {across} and {up}.")


def _velocities(result: Result) -> Section:
    findings = result.findings
    text = (
        f"{findings['vectors']} vectors in {findings['tracks']} tracks. A particle's errors in two "
        f"successive frames have a correlation of {findings['frame_to_frame_correlation']:.2f}."
    )
    std = 1e3 * _sample(result, "vectors/velocity_std")
    pictures = [
        _tracks(result),
        _histogram(std, "Standard uncertainty of velocity (mm/s)", "uvw", "Vectors"),
        *_binned(result),
    ]
    return Section("Velocities", text, pictures)


def _tracks(result: Result) -> Picture:
    start, end, velocity = (
        np.asarray(result.lazy(f"vectors/{name}")[:MOST_ROWS])
        for name in ("start", "end", "velocity")
    )
    position, track = (
        result.lazy(f"particles/{name}")[: end.max() + 1] for name in ("position", "track")
    )
    numbers = np.unique(track[start])
    shown = np.isin(track[start], numbers[:: len(start) // MOST_SEGMENTS + 1])
    segments = 1e3 * np.stack([position[start[shown]], position[end[shown]]], axis=1)
    speed = np.linalg.norm(velocity[shown], axis=1)
    figure = new_axes(wide=True).figure
    figure.clear()
    panels = figure.subplots(1, 2)
    for axes, up in zip(panels, (1, 2), strict=True):
        lines = LineCollection(
            list(segments[..., [0, up]]), array=speed, linewidths=1.2, capstyle="round"
        )
        lines.set_clim(0, np.percentile(speed, 99))
        axes.add_collection(lines)
        axes.autoscale()
        axes.set(xlabel="x (mm)", ylabel=f"{'xyz'[up]} (mm)", aspect="equal")
    figure.colorbar(lines, ax=panels, label="Speed (m/s)")
    return picture(
        panels[0], f"{len(np.unique(track[start[shown]]))} of the tracks, from two sides."
    )


def _binned(result: Result) -> list[Picture]:
    """The strongest component in the middle plane that shows most of its variation."""
    velocity, std = result["bins/velocity"], result["bins/velocity_std"]
    component = int(np.argmax(np.nansum(velocity**2, axis=(0, 1, 2))))
    field = velocity[..., component].T
    change = [np.nansum(np.diff(field, axis=axis) ** 2) for axis in range(3)]
    normal = int(np.lexsort((change, np.array(field.shape) > 1))[0])
    plane, middle = [axis for axis in range(3) if axis != normal], field.shape[normal] // 2
    extent = tuple(1e3 * np.array(result.findings["volume"])[plane].ravel())
    labels = (f"{'xyz'[plane[0]]} (mm)", f"{'xyz'[plane[1]]} (mm)")
    where = f"{'xyz'[normal]} = {1e3 * result['bins/' + 'xyz'[normal]][middle]:.3g} mm"
    name, pictures = "uvw"[component], []
    for values, label, caption in (
        (field, f"Mean {name} (m/s)", f"Binned mean velocity at {where}. Grey bins are empty."),
        (
            std[..., component].T,
            "Standard uncertainty (m/s)",
            "Its uncertainty, from the scatter between tracks.",
        ),
    ):
        axes = new_axes()
        draw_map(axes, np.take(values, middle, axis=normal).T, label, extent, labels)
        pictures.append(picture(axes, caption))
    return pictures


def _sources(result: Result) -> Section:
    shares = [
        result.findings.get(f"{name}_variance_shares", {}) for name in ("position", "velocity")
    ]
    rows = [
        (title, *(f"{share[source]:.1%}" if source in share else "–" for share in shares))
        for source, title in SOURCES.items()
        if any(source in share for share in shares)
    ]
    text = (
        "Each source's share of the variance of single positions and vectors. Not covered: ghosts, "
        "wrong links, the time step, the target's scale, and a shift or scaling of all cameras "
        "together, which disparity cannot see."
    )
    return Section(
        "Sources of uncertainty", text, tables=[TextTable(("Source", "Position", "Velocity"), rows)]
    )


def _calibration(result: Result) -> Section:
    findings = result.findings
    before, after = (result[f"subvolumes/disparity_{when}"] for when in ("before", "after"))
    pictures = []
    for disparity, when in ((before, "before"), (after, "after")):
        axes = new_axes()
        reach = 1.1 * max(np.abs(before).max(initial=0), np.abs(after).max(initial=0), 1e-3)
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.axvline(0, color=GREY, linewidth=0.6)
        for camera, name in enumerate(findings["cameras"]):
            axes.plot(*disparity[:, camera].T, ".", markersize=4, label=f" {name}")
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        axes.set(xlabel="Along columns (px)", ylabel="Along rows (px)")
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0)
        pictures.append(picture(axes, f"Each sub-volume's mean disparity {when} self-calibration."))
    keys = (
        "target_residual_px",
        "self_calibration_move_px",
        "particle_diameter_px",
        "image_noise_counts",
    )
    rows = [
        (name, *(f"{findings[key][camera]:.3g}" for key in keys), findings["background"][camera])
        for camera, name in enumerate(findings["cameras"])
    ]
    header = (
        "Camera",
        "Target residual (px)",
        "Corrected by (px)",
        "Particle diameter (px)",
        "Noise (counts)",
        "Background",
    )
    text = (
        f"A particle's median disparity is {findings['median_disparity_before_px']:.3g} px with "
        f"the target's calibration, and {findings['median_disparity_after_px']:.3g} px with the "
        "final one."
    )
    return Section("Cameras", text, pictures, [TextTable(header, rows)])
