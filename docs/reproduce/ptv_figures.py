"""Figs. 3–7 and 9 of Bhattacharya and Vlachos (2020), from the result files beside the target."""

import sys
from pathlib import Path

import h5py
import numpy as np
from exhibit import save_exhibit
from matplotlib.figure import Figure
from scipy.spatial import cKDTree

from uqflow.formats.result import open_result
from uqflow.report.figures import BLUE, GREY, ORANGE

TARGET = Path(sys.argv[1])
DENSITIES = (0.01, 0.025, 0.05, 0.075, 0.1)
RECONS = {"triangulation": "Triangulation", "ipr": "IPR"}
MODELS = {"corrected": BLUE, "published": ORANGE}
RING = "Our own rendering of the vortex ring, with shot and read noise, replaces the authors'."
SMALLER = (
    "Our errors are far smaller than the paper's: overlapping images are fitted together, "
    "and each camera is weighted by its certainty. "
)
DOUBLE_COUNT = (
    "The published model adds the fit variance to a disparity that already holds it. Where image "
    "noise dominates, as here, that outweighs the leverage it leaves out, so it overstates the "
    "error where the paper found it low."
)


def errors(name, recon, model, quantity):
    """Errors and stated uncertainties ``(n, 3)`` in pixels, of what lies within 1 px."""
    with h5py.File(TARGET.with_name(f"{name}.h5")) as file:
        pixel, dt = file["truth/pixel_size"][()], file.attrs["dt"]
        frame, true, track = (
            file[f"truth/particles/{key}"][...] for key in ("frame", "position", "track")
        )
    with open_result(TARGET.with_name(f"{name}.{recon}.{model}.h5")) as result:
        position = result["particles/position"]
        ours = np.column_stack([position / pixel, 10 * result["particles/frame"]])
        distance, row = cKDTree(np.column_stack([true / pixel, 10 * frame])).query(ours)
        real, error = distance <= 1, (position - true[row]) / pixel
        if quantity == "position":
            return error[real], result["particles/position_std"][real] / pixel
        start, end = result["vectors/start"], result["vectors/end"]
        right = real[start] & real[end] & (track[row[start]] == track[row[end]])
        return (error[end] - error[start])[right], result["vectors/velocity_std"][
            right
        ] * dt / pixel


def rms(values, axis=0):
    return np.sqrt(np.mean(values**2, axis=axis))


def sweep(recon, model, quantity):
    return [errors(f"ring-{ppp}", recon, model, quantity) for ppp in DENSITIES]


def listed(values, form=".3f"):
    return ", ".join(format(value, form) for value in values)


def histogram(axes, error, std, label):
    edges = np.linspace(-4, 4, 61) * rms(error)
    for values, colour, name in ((error, GREY, "error"), (std, BLUE, "uncertainty")):
        axes.hist(
            values,
            edges,
            weights=np.full(len(values), 1 / len(values)),
            color=colour,
            alpha=0.7,
            label=name,
        )
        axes.axvline(rms(values), color=colour, linestyle="--")
    axes.set(xlabel=label, ylabel="Share")
    axes.locator_params(axis="x", nbins=4)


def histograms(quantity, names, unit):
    figure = Figure(figsize=(9, 5), layout="constrained")
    rows = {}
    for panels, recon in zip(figure.subplots(2, 3), RECONS, strict=True):
        error, std = errors("ring-0.05", recon, "corrected", quantity)
        for axis, axes in enumerate(panels):
            histogram(axes, error[:, axis], std[:, axis], f"{names[axis]} ({unit})")
        panels[1].set_title(RECONS[recon])
        rows[recon] = listed(rms(error)), listed(rms(std))
    figure.axes[0].legend(frameon=False, fontsize="small", loc="upper left")
    return figure, rows


def bars(quantity, names, unit):
    """Also returns each model's largest miss of the RMS error, in pixels and as a share."""
    figure = Figure(figsize=(9, 5.4), layout="constrained")
    misses = {model: [] for model in MODELS}
    for panels, recon in zip(figure.subplots(2, 3, sharey="row"), RECONS, strict=True):
        error = np.array([rms(e) for e, _ in sweep(recon, "corrected", quantity)])
        series = {"error": error}
        for model in MODELS:
            series[model] = np.array([rms(s) for _, s in sweep(recon, model, quantity)])
            misses[model] += [
                (np.abs(series[model] - error).max(), np.abs(series[model] / error - 1).max())
            ]
        for axis, axes in enumerate(panels):
            for slot, (name, values) in enumerate(series.items()):
                axes.bar(
                    np.arange(5) + 0.27 * (slot - 1),
                    values[:, axis],
                    0.27,
                    color=MODELS.get(name, GREY),
                    label=name,
                )
            axes.set_xticks(range(5), map(str, DENSITIES))
            axes.set(title=f"{RECONS[recon]}, {names[axis]}", xlabel="Particles per pixel")
        panels[0].set_ylabel(f"RMS ({unit})")
    figure.axes[0].legend(frameon=False, fontsize="small")
    return figure, {
        model: "{:.3f} px; {:.0%}".format(*np.max(found, axis=0)) for model, found in misses.items()
    }


def fig3():
    figure, ours = histograms("position", "xyz", "px")
    rows = [
        ("Triangulation, RMS error in x, y, z (px)", "0.17, 0.18, 0.27", ours["triangulation"][0]),
        (
            "Triangulation, RMS uncertainty (px)",
            "0.03, 0.03, 0.06 below the error",
            ours["triangulation"][1],
        ),
        ("IPR, RMS error (px)", "0.15, 0.15, 0.22", ours["ipr"][0]),
        ("IPR, RMS uncertainty (px)", "within 0.02 of the error", ours["ipr"][1]),
    ]
    why = (
        SMALLER
        + "The uncertainties spread more widely than the paper's, as each particle has its own."
    )
    return "Fig. 3: position errors and uncertainties at 0.05 ppp", figure, rows, why, RING


def fig4():
    figure = Figure(figsize=(9, 6), layout="constrained")
    published = {
        "triangulation": ("−23%, −20%", "60–74%"),
        "ipr": ("about 10% off, −30%", "60–87%"),
    }
    rows = []
    for (top, bottom), recon in zip(figure.subplots(2, 2, sharex=True).T, RECONS, strict=True):
        found = {model: sweep(recon, model, "position") for model in MODELS}
        error = np.array([np.linalg.norm(rms(e)) for e, _ in found["corrected"]])
        top.plot(DENSITIES, error, "o-", color=GREY, label="error")
        bottom.plot(
            DENSITIES,
            [100 * np.mean(np.abs(e) < rms(e)) for e, _ in found["corrected"]],
            "o-",
            color=GREY,
        )
        for model, colour in MODELS.items():
            std = np.array([np.linalg.norm(rms(s)) for _, s in found[model]])
            covered = [100 * np.mean(np.abs(e) < s) for e, s in found[model]]
            top.plot(DENSITIES, std, "s--", color=colour, label=model)
            bottom.plot(DENSITIES, covered, "s--", color=colour)
            who = f"{RECONS[recon]}, {model} model"
            rows += [
                (
                    f"{who}: uncertainty against error at 0.01 and 0.1 ppp",
                    published[recon][0],
                    listed((std / error - 1)[[0, -1]], "+.0%"),
                ),
                (
                    f"{who}: errors within ±σ",
                    published[recon][1],
                    f"{min(covered):.0f}–{max(covered):.0f}%",
                ),
            ]
        top.set(title=RECONS[recon], ylabel="RMS magnitude (px)", ylim=(0, None))
        bottom.set(xlabel="Particles per pixel", ylabel="Errors within ±σ (%)")
    figure.axes[0].legend(frameon=False)
    why = "Grey coverage is the paper's ideal: errors within their own RMS. " + DOUBLE_COUNT
    return (
        "Fig. 4: position uncertainty and coverage against seeding density",
        figure,
        rows,
        why,
        RING,
    )


def fig5():
    figure, misses = bars("position", "xyz", "px")
    rows = [
        (f"Largest miss of the RMS error, {model} model", "0.06 px", miss)
        for model, miss in misses.items()
    ]
    return (
        "Fig. 5: RMS position error and uncertainty by axis",
        figure,
        rows,
        SMALLER + DOUBLE_COUNT,
        RING,
    )


def fig6():
    figure, misses = bars("velocity", "uvw", "px per frame")
    rows = [
        (f"Largest miss of the RMS error, {model} model", "0.04 px", miss)
        for model, miss in misses.items()
    ]
    why = SMALLER + "The published model also takes the covariance of eq. 11 once instead of twice."
    return "Fig. 6: RMS velocity error and uncertainty by axis", figure, rows, why, RING


def fig7():
    figure, ours = histograms("velocity", "uvw", "px per frame")
    rows = [
        (
            f"{name}, RMS error / uncertainty in u, v, w (px)",
            "within 0.04 of each other",
            " / ".join(ours[recon]),
        )
        for recon, name in RECONS.items()
    ]
    for recon, name in RECONS.items():
        with open_result(TARGET.with_name(f"ring-0.05.{recon}.corrected.h5")) as result:
            rho = result.findings["frame_to_frame_correlation"]
        rows.append((f"{name}, correlation between frames", "0.5 to 0.8", f"{rho:.2f}"))
    why = "Our errors are mostly sensor noise, which is new in every frame."
    return "Fig. 7: velocity errors and uncertainties at 0.05 ppp", figure, rows, why, RING


def fig9():
    with h5py.File(TARGET.with_name("pipe.h5")) as file:
        peak = 2 * file["truth/mean_velocity_x"][()]
    with open_result(TARGET.with_name("pipe.triangulation.corrected.h5")) as result:
        mean, std, scatter = (
            result[f"bins/velocity{end}"][:, :, 0, 0] / peak for end in ("", "_std", "_scatter")
        )
        y, z = result["bins/y"] / 6.35e-3, result["bins/z"] / 6.35e-3
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    (section, profile), panels = figure.subplots(2, 2)
    figure.colorbar(section.pcolormesh(y, z, mean), ax=section, label="u / u₀")
    section.set(xlabel="y / D", ylabel="z / D", aspect="equal")
    profile.plot(z, np.maximum(1 - 4 * (z**2 + y[10] ** 2), 0), color=BLUE, label="Poiseuille")
    profile.fill_between(
        z,
        (mean - scatter)[:, 10],
        (mean + scatter)[:, 10],
        color=GREY,
        alpha=0.3,
        label="scatter in the bin",
    )
    profile.errorbar(z, mean[:, 10], std[:, 10], fmt="k.", label="mean ± σ")
    profile.set(xlabel="z / D", ylabel="u / u₀")
    profile.legend(frameon=False)
    rows = [("Peak of the mean profile over the theory's", "94%", f"{np.nanmax(mean):.1%}")]
    published = {"triangulation": "0.14 / 0.14", "ipr": "0.22 / 0.20"}
    for axes, (recon, name) in zip(panels, RECONS.items(), strict=True):
        error, stated = (part[:, 0] for part in errors("pipe", recon, "corrected", "velocity"))
        histogram(axes, error, stated, "u (px per frame)")
        axes.set_title(name)
        rows.append(
            (
                f"{name}, RMS error / uncertainty of u (px)",
                published[recon],
                f"{rms(error):.3f} / {rms(stated):.3f}",
            )
        )
    panels[0].legend(frameon=False)
    why = "A simulation has no flow meter, refraction or misaligned target."
    stand_in = "15 simulated image pairs replace the authors' 500 frames of a real pipe."
    return "Fig. 9: laminar pipe flow", figure, rows, why, stand_in


FIGURES = {figure.__name__: figure for figure in (fig3, fig4, fig5, fig6, fig7, fig9)}
save_exhibit(TARGET, *FIGURES[TARGET.stem]())
