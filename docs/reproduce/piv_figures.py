"""Figs. 5–7 and Tables 1–3 of Azijli et al.: ``piv_figures.py FOLDER/NAME.json``."""

import sys
from pathlib import Path

import h5py
import numpy as np
from exhibit import save_exhibit
from matplotlib.figure import Figure

from uqflow.report.figures import BLUE, ORANGE

NOISES = (0.01, 0.075, 0.15, 0.225, 0.3)
METHODS = {"mc": "Monte Carlo", "exact": "exact", "linear": "linear (eq. 23)"}
CENTRE = (24, 24)
EXTENT = (-10.2, 10.2, -10.2, 10.2)
SERIES = ("none-eulerian", "none-lagrangian", "solenoidal-eulerian", "solenoidal-lagrangian")
MICROPHONE = np.s_[:, 5, 0, 5]
DYNAMIC_PRESSURE = 1.2 * 10.0**2 / 2
EDDIES = (
    "Simulated eddies carried at 10 m/s (80 frames of 10³ vectors at 10 kHz, 0.5% noise from "
    "windows that overlap by 75%) replace the boundary layer. The known pressure at a node of one "
    "side replaces the microphone, and all sides are Neumann."
)


def read(path: Path, stem: str, name: str) -> np.ndarray:
    with h5py.File(path.with_name(f"{stem}.h5")) as file:
        return file[name][...]


def std_in_percent(path: Path, method: str, noise: float) -> np.ndarray:
    core = read(path, "vortex-0.01", "truth/pressure").min()
    return 100 * read(path, f"{method}-{noise}", "pressure_noise_std") / abs(core)


def draw(axes, values, title, label, **options):
    image = axes.imshow(values, origin="lower", extent=EXTENT, **options)
    axes.set(xlabel="x (mm)", ylabel="y (mm)", title=title)
    axes.figure.colorbar(image, label=label)


def figure_5(path: Path) -> None:
    u, v, p = (read(path, "vortex-0.01", f"truth/{name}") for name in ("u", "v", "pressure"))
    computed, estimate = (
        read(path, "exact-0.01", n) for n in ("pressure", "pressure_discretisation_error")
    )
    figure = Figure(figsize=(9, 3.5), layout="compressed")
    left, right = figure.subplots(1, 2)
    draw(left, np.hypot(u, v), "speed", "m/s")
    draw(right, p, "pressure", "Pa")
    rows = [
        ("True pressure at the lowest node", "−9.78 Pa", f"{p.min():.2f} Pa"),
        ("Computed there from exact velocities", "–", f"{computed[CENTRE]:.2f} Pa"),
        ("Its discretisation error, as estimated", "–", f"{estimate[CENTRE]:+.2f} Pa"),
    ]
    differences = (
        "Ei in eq. 22 is read as E₁. No node lies on the axis, where the pressure is lower."
    )
    save_exhibit(path, "Fig. 5: the Lamb–Oseen vortex", figure, rows, differences)


def figure_6(path: Path) -> None:
    mc, exact, linear = (
        np.array([std_in_percent(path, method, noise)[CENTRE] for noise in NOISES])
        for method in METHODS
    )
    figure, percent = Figure(figsize=(5.5, 3.8), layout="compressed"), 100 * np.array(NOISES)
    axes = figure.subplots()
    axes.plot(percent, mc, "ko", label=METHODS["mc"])
    axes.plot(percent, exact, color=BLUE, label=METHODS["exact"])
    axes.plot(percent, linear, "--", color=ORANGE, label=METHODS["linear"])
    axes.set(
        xlabel="velocity std (% of peak speed)", ylabel="std at the centre (% of core pressure)"
    )
    axes.legend()
    rows = [
        ("Std at the centre", "0.3% to 10%", f"{exact[0]:.2f}% to {exact[-1]:.1f}%"),
        (
            "Exact against Monte Carlo",
            "excellent agreement",
            f"within {np.abs(exact / mc - 1).max():.1%}",
        ),
        ("Linear against Monte Carlo", "about 30% low", f"{1 - np.mean(linear / mc):.0%} low"),
    ]
    differences = (
        "None of note. The std is stated on exact velocities, about which the paper samples."
    )
    save_exhibit(path, "Fig. 6: uncertainty at the vortex's centre", figure, rows, differences)


def figure_7(path: Path) -> None:
    maps = {method: std_in_percent(path, method, 0.15) for method in METHODS}
    figure = Figure(figsize=(11, 3.1), layout="compressed")
    for axes, method in zip(figure.subplots(1, 3), METHODS, strict=True):
        draw(
            axes, maps[method], METHODS[method], "% of core pressure", vmin=0, vmax=5, cmap="magma"
        )
    rows = [
        ("Largest std", "4%", f"{maps['exact'].max():.1f}%"),
        ("Median std, outside the core", "below 1%", f"{np.median(maps['exact']):.2f}%"),
        (
            "Exact / Monte Carlo, median",
            "excellent agreement",
            f"{np.median(maps['exact'] / maps['mc']):.3f}",
        ),
    ]
    differences = (
        "The paper's Fig. 6 rises in a line to 10% at 30% noise, which puts this centre nearer 5% "
        "than the 4% of its text. Far from the core, the noise of the Bernoulli sides counts too."
    )
    save_exhibit(path, "Fig. 7: maps of the std at 15% noise", figure, rows, differences)


def errors(path: Path, series: str) -> tuple[np.ndarray, np.ndarray]:
    truth = read(path, "eddies", "truth/pressure")
    truth -= truth.mean(axis=(1, 2, 3), keepdims=True)
    return read(path, series, "pressure") - truth, read(path, series, "pressure_noise_std")


def title_of(series: str) -> str:
    prior, acceleration = series.split("-")
    return f"{acceleration.title()}, {'no' if prior == 'none' else prior} prior"


def table_1(path: Path) -> None:
    published, rows = ("0.022, 0.021", "0.015, 0.013", "0.012, 0.015", "0.011, 0.010"), []
    for series, theirs in zip(SERIES, published, strict=True):
        error, std = (field[MICROPHONE] / DYNAMIC_PRESSURE for field in errors(path, series))
        rows.append(
            (f"{title_of(series)}: true, stated", theirs, f"{error.std():.4f}, {std.mean():.4f}")
        )
    differences = (
        "The sizes depend on the flow and the noise; what carries over is that the stated error "
        "matches the true one, and falls with trajectories (of five frames) and with the prior."
    )
    save_exhibit(path, "Table 1: true and stated error over q∞", None, rows, differences, EDDIES)


def table_2(path: Path) -> None:
    rows = []
    for series, theirs in zip(SERIES, ("93%", "90%", "98%", "94%"), strict=True):
        error, std = errors(path, series)
        covered = np.abs(error) < 1.96 * std
        ours = f"{covered[MICROPHONE].mean():.0%} (all nodes: {covered.mean():.1%})"
        rows.append((title_of(series), theirs, ours))
    differences = (
        "With 80 frames, whose neighbours share their noise, the share at one node scatters by "
        "more than 2%. The paper's errors also hold the microphone's own, and those of a noise "
        "level estimated from the data."
    )
    save_exhibit(path, "Table 2: errors within the 95% interval", None, rows, differences, EDDIES)


def table_3(path: Path) -> None:
    published, rows = ("−0.20, 2.93", "−0.024, 2.44", "−0.15, 2.59", "0.15, 2.89"), []
    for series, theirs in zip(SERIES, published, strict=True):
        moments = (
            read(path, series, f"pressure_{n}")[MICROPHONE] for n in ("skewness", "kurtosis")
        )
        rows.append(
            (
                title_of(series),
                theirs,
                ", ".join(f"{m.mean():.2f} ± {m.std():.2f}" for m in moments),
            )
        )
    differences = (
        "Ours are the mean and the scatter over the frames. With 100 samples that scatter is as "
        "large as the paper's departures from 0 and 3. The velocity is Gaussian by construction."
    )
    title = "Table 3: skewness and kurtosis of the pressure"
    save_exhibit(path, title, None, rows, differences, EDDIES)


EXHIBITS = {
    "fig5": figure_5,
    "fig6": figure_6,
    "fig7": figure_7,
    "table1": table_1,
    "table2": table_2,
    "table3": table_3,
}

if __name__ == "__main__":
    target = Path(sys.argv[1])
    EXHIBITS[target.stem](target)
