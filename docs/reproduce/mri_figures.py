"""Figs. 1–5 of Rauh et al. (2021): ``mri_figures.py FOLDER/figN.json``.

The paper's text gives few numbers for its figures, so most rows hold what it says of them.
"""

import json
import sys
from pathlib import Path

import h5py
import numpy as np
from exhibit import save_exhibit
from matplotlib.figure import Figure
from scipy import signal, stats

from uqflow.report.figures import BLUE, GREY, ORANGE

LITRES_PER_MINUTE = 1e-3 / 60
SHOWN_PERCENT = 60
SCAN = "A simulated scan of laminar pipe flow (64 × 64, SNR 40) replaces the authors' measurement."


def read_sweep(path: Path) -> dict[str, np.ndarray]:
    """The sweep's fields, with flow rates in L/min."""
    with h5py.File(path) as file:
        return {
            name: field[...] / (LITRES_PER_MINUTE if field.attrs["units"] == "m3 s-1" else 1)
            for name, field in file["sweep"].items()
            if "units" in field.attrs
        }


def at_percent(sweep: dict[str, np.ndarray], percent: float) -> dict[str, np.ndarray]:
    index = list(sweep["percent"]).index(percent)
    return {name: field[index] for name, field in sweep.items() if name not in ("x", "y")}


def density(run: dict[str, np.ndarray]) -> np.ndarray:
    counts = run["flow_rate_histogram"]
    return counts / counts.sum() / np.diff(run["flow_rate_bins"])


def kurtosis(run: dict[str, np.ndarray]) -> float:
    """Of the histogram; 3 for a Gaussian."""
    histogram = stats.rv_histogram(
        (density(run), run["flow_rate_bins"] - run["flow_rate"]), density=True
    )
    return float(histogram.stats(moments="k")) + 3


def clusters(run: dict[str, np.ndarray]) -> int:
    """Runs of occupied bins with empty ones between them."""
    return len(signal.find_peaks(np.pad(run["flow_rate_histogram"] > 0, 1).astype(int))[0])


def figure_1(path: Path) -> None:
    run = at_percent(read_sweep(path.with_name("sweep.h5")), SHOWN_PERCENT)
    with h5py.File(path.with_name("pipe-1.0.h5")) as scan:
        fluid, per_speed = scan["truth/fluid"][...] > 0, np.pi / scan.attrs["venc"]
    figure = Figure(figsize=(10, 3.1), layout="compressed")
    top = per_speed * run["velocity_max"][fluid].max()
    panels = {
        "min": "(a) Least phase",
        "max": "(b) Greatest phase",
        "range": "(c) Their difference",
    }
    for axes, (name, title) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        phase = np.where(fluid, per_speed * run[f"velocity_{name}"], np.nan)
        limits = {} if name == "range" else {"vmin": 0, "vmax": top}
        figure.colorbar(axes.imshow(phase, origin="lower", **limits), label="rad")
        axes.set(title=title, xlabel="x (px)", ylabel="y (px)")
    width, std = run["velocity_range"][fluid], run["velocity_std"][fluid]
    rows = [
        ("Sampling", "60%", f"{run['sampled_share']:.0%}"),
        ("Pixels", "4096", str(fluid.size)),
        ("Median range in the pipe", "only drawn", f"{per_speed * np.median(width):.3f} rad"),
        ("Range over standard uncertainty", "not given", f"{np.median(width / std):.2f}"),
    ]
    differences = (
        "Our sigma points lie at √N′·σ. The printed √(2N′)·σ doubles the noise variance, and "
        "would make the range √2 times as wide. The range is no bound and no 95% "
        "interval: an axis point moves every pixel by about the same small step. Outside the pipe "
        "the phase is noise, and is left blank."
    )
    save_exhibit(
        path, "Fig. 1: range of the phase at 60% sampling", figure, rows, differences, SCAN
    )


def figure_2(path: Path) -> None:
    sweep = read_sweep(path.with_name("sweep.h5"))
    runs = {percent: at_percent(sweep, percent) for percent in sweep["percent"]}
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    grid = figure.subplots(2, 5, sharex=True, sharey=True)
    for axes, (percent, run) in zip(grid.flat, runs.items(), strict=True):
        axes.stairs(density(run), run["flow_rate_bins"], fill=True, color=BLUE)
        axes.set(title=f"{percent:g}%", yscale="log")
    figure.supxlabel("Flow rate (L/min)", fontsize="medium")
    figure.supylabel("Sigma-point distribution (min/L)", fontsize="medium")
    partial = [run for percent, run in runs.items() if percent < 100]
    counts, tails = [clusters(run) for run in partial], [kurtosis(run) for run in partial]
    rows = [
        ("Sigma points, fully sampled", "16,384", f"{runs[100]['flow_rate_histogram'].sum():,.0f}"),
        (
            "Shape at 10–90%",
            "several modes",
            f"{min(counts)}–{max(counts)} clusters; kurtosis {min(tails):.0f}–{max(tails):.0f}",
        ),
        (
            "Shape at 100%",
            "one mode, near normal",
            f"{clusters(runs[100])} clusters; kurtosis {kurtosis(runs[100]):.0f}",
        ),
    ]
    differences = (
        "The paper calls these histograms probability densities; we call them sigma-point "
        "distributions. Each axis point disturbs one k-space sample. A few samples near the centre "
        "move the flow rate far and the rest hardly at all, so there is a spike with outlying "
        "clusters, which the logarithmic axis shows. That holds at full sampling too, where the "
        "paper sees a normal shape. Only the mean and the variance carry over to the flow rate."
    )
    save_exhibit(path, "Fig. 2: flow rate at each sampling", figure, rows, differences, SCAN)


def figure_3(path: Path) -> None:
    points, random = (
        at_percent(read_sweep(path.with_name(name)), SHOWN_PERCENT)
        for name in ("sweep.h5", "monte-carlo.h5")
    )
    std = points["flow_rate_noise_std"]
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    panels = (("Sigma-point distribution", points, "log"), ("Monte Carlo", random, "linear"))
    for axes, (title, run, scale) in zip(figure.subplots(1, 2), panels, strict=True):
        axes.stairs(density(run), run["flow_rate_bins"], fill=True, color=BLUE)
        flow = points["flow_rate_point_mean"] + std * np.linspace(-4, 4, 200)
        normal = stats.norm.pdf(flow, points["flow_rate_point_mean"], std)
        axes.plot(flow, normal, color=ORANGE, label="Normal, from the sigma points' moments")
        axes.locator_params(axis="x", nbins=5)
        axes.set(title=title, xlabel="Flow rate (L/min)", ylabel="Density (min/L)", yscale=scale)
    figure.legend(handles=figure.axes[0].lines, frameon=False, loc="outside upper center")
    rows = [
        (
            "Sigma points",
            "several modes",
            f"{clusters(points)} clusters; kurtosis {kurtosis(points):.0f}",
        ),
        ("Monte Carlo", "not run", f"kurtosis {kurtosis(random):.2f}"),
        (
            "Std, sigma points over Monte Carlo",
            "not run",
            f"{std / random['flow_rate_noise_std']:.3f}",
        ),
    ]
    differences = (
        "The paper suspects the reconstruction's staircase effect behind the modes. Random noise "
        "through the same reconstruction gives a normal distribution of the same width, so the "
        "modes come from where the sigma points lie."
    )
    save_exhibit(path, "Fig. 3: flow rate at 60% sampling", figure, rows, differences, SCAN)


def figure_4(path: Path) -> None:
    sweep = read_sweep(path.with_name("sweep.h5"))
    with h5py.File(path.with_name("pipe-1.0.h5")) as scan:
        true = scan["truth/flow_rate"][()] / LITRES_PER_MINUTE
    percent, mean, noise = (
        sweep[k] for k in ("percent", "flow_rate_point_mean", "flow_rate_noise_std")
    )
    low, high = sweep["flow_rate_min"], sweep["flow_rate_max"]
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.use_sticky_edges = False
    axes.bar(percent, high - low, 5, low, color=GREY, alpha=0.35, label="Range of the sigma points")
    axes.errorbar(percent, mean, noise, fmt="ko", ms=3, capsize=3, label="Mean ± std from noise")
    total = {"fmt": "none", "color": BLUE, "capsize": 3, "label": "± std with undersampling"}
    axes.errorbar(percent + 1.5, sweep["flow_rate"], sweep["flow_rate_std"], **total)
    axes.axhline(true, color=ORANGE, linestyle="--", label="Truth")
    axes.set(xlabel="Sampling (%)", ylabel="Flow rate (L/min)", xticks=percent)
    figure.legend(frameon=False, ncols=4, loc="outside upper center")
    shift, share = np.abs(sweep["flow_rate_shift"]) / true, sweep["flow_rate_std"] / true
    held = (sweep["flow_rate_lower"] <= true) & (true <= sweep["flow_rate_upper"])
    rows = [
        ("Shift at 10% and 20%", "noticeable", f"{shift[0]:.2%} and {shift[1]:.2%}"),
        ("Shift at 30% and above", "small", f"at most {shift[2:].max():.2%}"),
        (
            "Std from noise, 100% → 10%",
            "rises steadily",
            f"{noise[-1] / true:.3%} → {noise[0] / true:.3%}",
        ),
        ("Std with undersampling, 100% → 10%", "not given", f"{share[-1]:.3%} → {share[0]:.3%}"),
        ("95% intervals that hold the truth", "no truth", f"{held.sum()} of {len(held)}"),
    ]
    differences = (
        "Our std from noise hardly changes: the flow rate rests on the centre of k-space, which "
        "our patterns keep. Like the paper's bars, it cannot see the error that undersampling "
        "itself causes, so we add the blue bars, which include our estimate of it. How much the "
        "flow rate shifts depends on the sampling pattern, and the paper does not give its own."
    )
    save_exhibit(path, "Fig. 4: flow rate against sampling", figure, rows, differences, SCAN)


def figure_5(path: Path) -> None:
    timings = json.loads(path.with_name("timing.json").read_text("utf-8"))
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    axes, marginal = figure.subplots(), {}
    for each in timings:
        per_image = 1e3 * np.divide(each["seconds"], each["points"])
        slope = np.polyfit(each["points"], each["seconds"], 1)[0]
        marginal[each["recon"], each["percent"]] = 1e3 * slope
        label = f"{each['recon']}, {each['percent']}% sampled"
        axes.loglog(
            each["points"], per_image, "s--" if each["recon"] == "l1" else "d-", label=label
        )
    axes.set(xlabel="Reconstructions in one run", ylabel="CPU time per reconstruction (ms)")
    axes.legend(frameon=False)
    fixed, converged = marginal["fixed-point", SHOWN_PERCENT], marginal["l1", SHOWN_PERCENT]
    rows = [
        ("Fixed point, each further image", "only drawn", f"{fixed:.2f} ms on one core"),
        (
            "Speed-up over a minimiser",
            "over 2.5 (conjugate gradients)",
            f"{converged / fixed:.1f} (--recon l1)",
        ),
        ("Speed-up on a GPU", "about 10", "not measured"),
    ]
    differences = (
        "Our times are those of the whole command on the machine that built this page, so a small "
        "batch mostly pays for the nominal image and the files. We have no conjugate-gradient "
        "solver; the converged compressed sensing of --recon l1 takes its place, and does more "
        "than the fixed point, which stays near the zero-filled image. No GPU is timed."
    )
    save_exhibit(path, "Fig. 5: computing time", figure, rows, differences, SCAN)


FIGURES = {"fig1": figure_1, "fig2": figure_2, "fig3": figure_3, "fig4": figure_4, "fig5": figure_5}

if __name__ == "__main__":
    target = Path(sys.argv[1])
    FIGURES[target.stem](target)
