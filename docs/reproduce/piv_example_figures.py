"""Figs. 1–4 of Azijli et al.: ``piv_example_figures.py FOLDER/figN.json``."""

import sys
from pathlib import Path

import numpy as np
from exhibit import save_exhibit
from matplotlib.figure import Figure
from piv_example import MEASURED, STD, VARIANCE, Example, true_velocity, tuning_maps

from uqflow.report.figures import BLUE, GREY, ORANGE

NO_COMMAND = "No command takes 1-D data, so the script calls the engine's own parts."


def figure_1(path: Path) -> None:
    example, figure = Example(), Figure(figsize=(9, 4.5), layout="compressed")
    share = example.kriging.covariance.diagonal() / VARIANCE
    panels = {"prior": (0 * share, 1 + 0 * share), "posterior": (example.mean, share)}
    for (above, below), name in zip(figure.subplots(2, 2, sharex=True).T, panels, strict=True):
        above.plot(example.x, panels[name][0], color=BLUE, label=f"{name} mean")
        above.plot(example.x, true_velocity(example.x), "k.", label="truth")
        above.plot(MEASURED.axis(0), example.measured, "x", color=ORANGE, label="measured")
        above.set(ylabel="u")
        above.legend()
        below.plot(example.x, panels[name][1], "k")
        below.set(xlabel="x", ylabel=f"{name} variance / τ²", ylim=(0, 1.1 * panels[name][1].max()))
    rows = [
        ("Variance at the measurements / τ²", "small, but not zero", f"{share[::8].max():.2g}"),
        ("Largest variance between them / τ²", "larger", f"{share.max():.2g}"),
    ]
    differences = f"Eq. 9 is used with the H that it lacks in print. {NO_COMMAND}"
    save_exhibit(path, "Fig. 1: prior and posterior in one dimension", figure, rows, differences)


def figure_2(path: Path) -> None:
    example, figure, rows = Example(), Figure(figsize=(9, 3.3), layout="compressed"), []
    cases = {"exact ends": (0, 0), "ends known to 1e-4 and 5e-4": (1e-4, 5e-4)}
    for axes, (name, ends) in zip(figure.subplots(1, 2, sharey=True), cases.items(), strict=True):
        exact = example.exact_std(ends)
        for samples, colour in ((10, GREY), (100, ORANGE), (1000, BLUE)):
            sampled = example.sampled_std(samples, ends)
            axes.plot(example.x, sampled, color=colour, label=f"{samples} samples")
        axes.plot(example.x, exact, "k--", label="exact")
        axes.set(xlabel="x", ylabel="std of p", title=name)
        rows.append(
            (f"1000 samples / exact, mid-field, {name}", "–", f"{sampled[20] / exact[20]:.2f}")
        )
    axes.legend()
    differences = f"The samples are other random draws than the paper's. {NO_COMMAND}"
    save_exhibit(path, "Fig. 2: exact and sampled std of the pressure", figure, rows, differences)


def figure_3(path: Path) -> None:
    factors = (1, 2, 4, 8, 16, 32, 64)
    noisy, clean = ([Example(factor, std) for factor in factors] for std in (STD, 0.0))
    curves = {
        "m = n, σ = 0": [e.rms_error(true_velocity(e.x)) for e in noisy],
        "m = 6, σ = 0": [e.rms_error(e.mean) for e in clean],
        "m = 6, σ ≠ 0": [e.mean_error() for e in noisy],
        "stated by eq. 15": [np.sqrt(np.mean(e.exact_std() ** 2)) for e in noisy],
    }
    figure = Figure(figsize=(5.5, 3.8), layout="compressed")
    axes = figure.subplots()
    for (name, errors), colour in zip(curves.items(), (ORANGE, GREY, BLUE, "k"), strict=True):
        axes.loglog(0.2 / np.array(factors), errors, ".-", color=colour, label=name)
    axes.set(xlabel="mesh size h", ylabel="RMS error of p")
    axes.legend()
    perfect, _, actual, stated = curves.values()
    rows = [
        ("Order with perfect data", "2", f"{np.log2(perfect[-2] / perfect[-1]):.2f}"),
        (
            "Stated / true error on the plateau",
            "a good approximation",
            f"{stated[-1] / actual[-1]:.2f}",
        ),
    ]
    differences = (
        "The noisy curve is the RMS over 200 draws of the six measurements, since one draw "
        "scatters severalfold. The stated error also allows for velocities rougher than a sine. "
        f"{NO_COMMAND}"
    )
    save_exhibit(path, "Fig. 3: error against mesh size", figure, rows, differences)


def figure_4(path: Path) -> None:
    lengths, stds = np.linspace(0.5, 4, 29), np.linspace(0.05, 2, 40)
    misfit, error, (i, j) = tuning_maps(lengths, stds)
    figure = Figure(figsize=(9, 3.4), layout="compressed")
    for axes, name, values in zip(figure.subplots(1, 2), "JG", (misfit, error), strict=True):
        figure.colorbar(axes.pcolormesh(lengths, stds, np.log10(values).T), label=f"log₁₀ {name}")
        axes.contour(lengths, stds, (misfit == misfit.min()).T, [0.5], colors="red")
        axes.plot(lengths[i], stds[j], "wo")
        axes.set(xlabel="θ", ylabel="τ")
    rows = [
        ("Least J", "8.9e-3", f"{misfit.min():.1e}"),
        ("Least G there", "9.1e-3", f"{error[i, j]:.1e}"),
        ("θ", "2", f"{lengths[i]:.2f}"),
        ("τ", "0.69", f"{stds[j]:.2f}"),
    ]
    differences = (
        "The five midpoints are held out, which the paper's least J implies. Their noise is added "
        "to the variance in eq. 19. The optimum lies in a long valley, so it moves with the noise."
    )
    save_exhibit(path, "Fig. 4: tuning the prior", figure, rows, differences)


FIGURES = {"fig1": figure_1, "fig2": figure_2, "fig3": figure_3, "fig4": figure_4}

if __name__ == "__main__":
    target = Path(sys.argv[1])
    FIGURES[target.stem](target)
