"""The report of ``ptv-uq``."""

import numpy as np
from matplotlib.collections import LineCollection

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.ptv.results.findings import LINES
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
from uqflow.report.quoting import quantity
from uqflow.report.verdict import Remedies
from uqflow.report.wording import Wording

MOST_ROWS = 200_000
MOST_SEGMENTS = 6000
QUANTITIES = ("position", "velocity", "acceleration")
AXIS_COLOURS = (BLUE, ORANGE, "#3a8a4a")


FINDINGS: Wording = {
    "cameras": None,
    "pixel_size": ("One pixel spans", "m"),
    "volume": ("Volume along x, y and z", "m"),
    "searched_volume": ("Volume searched, with the light beyond it", "m"),
    "dt": ("Time step", "s"),
    "pairing": ("Frames are", ""),
    "surveyed_frames": ("Frames in the survey", ""),
    "background": None,
    "image_noise_counts": None,
    "particle_diameter_px": None,
    "particle_size_spread": ("Spread of the particle images' sizes", "%"),
    "binning": ("Pixels summed along each edge", ""),
    "thresholded": None,
    "shaded_share": ("Volume that may be hidden from each camera", "%"),
    "camera_model": ("Camera models", ""),
    "target_residual_px": None,
    "self_calibration_move_px": None,
    "target_plane_offsets": ("Offsets of the target's planes", "m"),
    "target_plane_std": ("Their standard deviation", "m"),
    "streak_over_step": ("Streak length over the step per frame", "%"),
    "unexplained_light_share": ("Light of no reconstructed particle", "%"),
    "median_disparity_before_px": None,
    "median_disparity_after_px": None,
    "vibration_px": ("Camera vibration (px)", ""),
    "particles_per_frame": None,
    "ghost_share": ("Expected ghosts", "%"),
    "wrong_link_share": ("Expected wrong links", "%"),
    "frame_to_frame_correlation": ("Correlation of errors between frames", ""),
    "rms_position_std": ("RMS uncertainty of x, y and z", "m"),
    "rms_velocity_std": ("RMS uncertainty of u, v and w", "m s-1"),
    "position_variance_shares": None,
    "velocity_variance_shares": None,
    "field_budget": None,
    "field_budget_keys": None,
    "joined_gaps": ("Gaps that tracks were joined across", ""),
    "rms_acceleration_std": ("RMS uncertainty of the fitted accelerations", "m s-2"),
    "acceleration_variance_shares": None,
    "track_fit_chi_squared": ("χ² per degree of freedom of the fitted tracks", ""),
}
REMEDIES: Remedies = {
    "type_b": "Use a better certified target and clock, and give their figures under type_b.",
    "dt": "Measure the time between the light pulses more closely, and give it as type_b.dt.",
    "target_scale": "Use a target whose dot spacing is certified more closely.",
    "sampling": "Record for longer, or seed more densely: the mean rests on few samples.",
    "noise": "Use more light or a longer time step, or take the smoothed particles/fit_velocity.",
    "calibration": "Record the target over the whole volume, at more and better known depths.",
    "bias": "Give self-calibration more frames, or make the volume smaller.",
    "pairs": "Seed less densely, or make the particle images smaller.",
    "vibration": "Stiffen the cameras' mounts.",
    "tracker": "Let ptv-uq reconstruct the particles itself.",
}
METHODS = {
    "stb": "Shake-The-Box (Schanz et al. 2016), with predictions only as the start of each fit",
    "ipr": "iterative particle reconstruction",
    "triangulation": "triangulation of the fitted particle images",
}


def headlines(result: Result) -> list[tuple[str, str, str]]:
    """What a reader asks first: how many particles and tracks, and how certain they are."""
    findings = result.findings
    each = findings.get("particles_per_frame")
    found = [
        (
            "Particles",
            f"{findings['particles']}" if each is None else f"{each:.0f} per frame",
            f"about {findings['ghost_share']:.1%} of them ghosts",
        )
    ]
    if findings["tracks"]:
        length = 1 + findings["vectors"] / findings["tracks"]
        found.append(("Tracks", f"{findings['tracks']}", f"{length:.1f} frames long on average"))
    for name, unit in (("position", "m"), ("velocity", "m s-1")):
        if std := findings.get(f"rms_{name}_std"):
            axis = "xyz"[int(np.argmax(std))]
            detail = f"RMS standard uncertainty along {axis}, the least certain axis"
            size = quantity(float(f"{max(std):.2g}"), unit)
            found.append((f"{name.title()} uncertainty", size, detail))
    return found


def methods(result: Result) -> tuple[str, list[str]]:
    """The paragraph for a paper, and its references."""
    settings, findings = result.settings, result.findings
    given = "particles/input_row" in result
    how = "another tracker" if given else METHODS[settings["recon"]]
    calibrated = " and corrected by self-calibration" * bool(settings["self_calibration"])
    model = "as published" if settings["model"] == "published" else "corrected for leverage"
    fit = f" Parabolas were fitted to {settings['track_fit']} frames of each track."
    if settings["track_fit"] == "auto":
        fit = " Tracks were smoothed with a prior on their jerk, tuned by their likelihood."
    fit *= "particles/fit_position" in result
    text = (
        f"{len(findings['cameras'])} cameras were calibrated on a target with third-order "
        f"polynomials{calibrated}. Particles were reconstructed by {how}. The uncertainty of each "
        "position was propagated from the fits of its images, the disparities and the calibration, "
        f"following Bhattacharya and Vlachos (2020), {model}.{fit} "
        f"An estimated {findings['ghost_share']:.1%} of the particles are ghosts."
    )
    references = [
        "Bhattacharya S, Vlachos PP (2020) Volumetric particle tracking velocimetry (PTV) "
        "uncertainty quantification. Exp Fluids 61:197."
    ]
    if settings["recon"] == "stb" and not given:
        references.append(
            "Schanz D, Gesemann S, Schröder A (2016) Shake-The-Box: Lagrangian particle tracking "
            "at high particle image densities. Exp Fluids 57:70."
        )
    return text, references


def sections(result: Result) -> list[Section]:
    position, std = _sample(result, "particles/position"), _sample(result, "particles/position_std")
    found = [_positions(result, position, std)] if np.isfinite(std).any() else []
    if result.findings["vectors"]:
        found.append(_velocities(result))
    if "rms_acceleration_std" in result.findings:
        found.append(_accelerations(result))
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
    return picture(axes, f"{counted} by their uncertainty. Dashed lines mark its RMS.")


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


def _accelerations(result: Result) -> Section:
    """Their distribution on a logarithmic scale, beside what the errors alone would give."""
    value, std = (_sample(result, f"particles/fit_acceleration{end}") for end in ("", "_std"))
    value, std = (part[np.isfinite(std[:, 0])].astype(float) for part in (value, std))
    if len(value) < 2:
        return Section("Accelerations", "Too few tracks have three frames.")
    value -= value.mean(axis=0)
    of_errors = np.mean(std**2, axis=0) / np.maximum(value.var(axis=0), 1e-300)
    shares = result.findings["acceleration_variance_shares"]
    of_noise = sum(shares.get(key, 0) for key in ("image", "pairs", "tracker", "vibration"))
    edges = np.linspace(-1, 1, 62) * 1.3 * np.quantile(np.abs(value), 0.999)
    axes, chance = new_axes(), np.random.default_rng(0).normal(size=std.shape) * std
    for column, name, colour in zip(value.T, "xyz", AXIS_COLOURS, strict=True):
        axes.hist(column, edges.tolist(), density=True, histtype="step", color=colour, label=name)
    axes.hist(chance.ravel(), edges.tolist(), density=True, color=GREY, alpha=0.3, label="errors")
    axes.set(xlabel="Acceleration less its mean (m/s²)", ylabel="Density (s²/m)", yscale="log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.legend(frameon=False)
    rows = [
        (name, *(f"{x:.3g}" for x in stds), f"{min(share * of_noise, 1):.0%}")
        for name, *stds, share in zip(
            "xyz", value.std(axis=0), np.sqrt(np.mean(std**2, axis=0)), of_errors, strict=True
        )
    ]
    header = ("Axis", "Standard deviation (m/s²)", "RMS uncertainty (m/s²)", "Variance from noise")
    caption = (
        "Accelerations along the tracks. Grey: the spread that their stated errors alone give."
    )
    text = (
        "From the fitted tracks. Noise widens the distribution. Motion that is too quick for the "
        f"fit narrows it, and makes {shares['smoothing']:.0%} of the stated variance."
    )
    return Section("Accelerations", text, [picture(axes, caption)], [TextTable(header, rows)])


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
            f"Standard uncertainty of that mean {name}, from the scatter between tracks or times.",
        ),
    ):
        axes = new_axes()
        draw_map(axes, np.take(values, middle, axis=normal).T, label, extent, labels)
        pictures.append(picture(axes, caption))
    return pictures


def _sources(result: Result) -> Section:
    shares = [result.findings.get(f"{name}_variance_shares", {}) for name in QUANTITIES]
    rows = [
        (title, *(f"{share[source]:.1%}" if source in share else "–" for share in shares))
        for source, title in ({"image": LINES["noise"]} | LINES).items()
        if any(source in share for share in shares)
    ]
    text = (
        "Each source's share of the variance of single positions and vectors. Not covered: ghosts, "
        "wrong links, the time step, the target's scale, and a shift or scaling of all cameras "
        "together, which disparity cannot see."
    )
    if result.format_version > 1:
        stated = result.settings["type_b"]
        missing = ", ".join(f"type_b.{key}" for key, term in stated.items() if not term)
        text = (
            "Each source's share of the variance of single positions and vectors. Ghosts and wrong "
            "links are in none; each particle and vector has its probability of being one."
        ) + f" No image shows what these would add, and they were not given: {missing}." * bool(
            missing
        )
    return Section(
        "Sources of uncertainty",
        text,
        tables=[TextTable(("Source", *map(str.title, QUANTITIES)), rows)],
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
