"""Type B terms: errors that all nodes and frames share, each with its own pressure field."""

import numpy as np

from uqflow.core.type_b import unset
from uqflow.fields.grid import Floats
from uqflow.piv.pressure.momentum import Momentum
from uqflow.piv.settings import GivenSide, PivSettings
from uqflow.uncertainty.measurand import BudgetLine

_TITLES = {
    "density": "Density",
    "magnification": "Magnification",
    "dt": "Time base (dt)",
    "reference_pressure": "Reference pressure",
}


def systematic_lines(settings: PivSettings, ndim: int) -> dict[str, BudgetLine]:
    """The Type B terms that the settings give, as budget lines by key.

    They are the stds of given sides, of the total pressure and of the tap, and the entries of
    ``type_b``. Each has a sensitivity of 1; `sensitivity_field` gives the true one. Raises
    `InputError` for a term that cannot be evaluated.
    """
    level = settings.tap.pressure[0] if settings.tap else settings.total_pressure
    nominal = {"density": (settings.density or 0.0, "kg m-3"), "reference_pressure": (level, "Pa")}
    conditions = settings.conditions(ndim)
    stds = {
        name: (f"Pressure on {name}", side.std)
        for name, side in conditions.items()
        if isinstance(side, GivenSide)
    }
    if "bernoulli" in conditions.values():
        stds["total_pressure"] = ("Total pressure", settings.total_pressure_std)
    if settings.tap is not None:
        stds["tap"] = ("Pressure tap", settings.tap.std)
    lines = {key: BudgetLine(title, "B", std, "Pa") for key, (title, std) in stds.items() if std}
    for key, title in _TITLES.items():
        if (term := getattr(settings.type_b, key)) is not None:
            lines[key] = term.line(title, *nominal.get(key, (1.0, "1")), 1.0)
    return lines


def not_covered(settings: PivSettings, ndim: int, mean: bool) -> list[str]:
    """What the budget of one frame's pressure, or of the ``mean`` pressure, leaves out."""
    absent = [key for key in _TITLES if getattr(settings.type_b, key) is None]
    if settings.tap is None and set(settings.conditions(ndim).values()) == {"neumann"}:
        absent = [key for key in absent if key != "reference_pressure"]
    causes = [unset(_TITLES[key], key) for key in absent]
    causes += ["bias of the PIV that leaves no curl", "a mask's position"]
    if ndim == 2:
        causes.append("the out-of-plane terms, beyond what the curl shows")
    if settings.steady and not mean:
        causes.append("the time derivative, beyond what the curl shows")
    return causes


def systematic_errors(
    settings: PivSettings, momentum: Momentum, velocity: Floats, measured: Floats
) -> tuple[Floats, dict[str, Floats]]:
    """The variance of all Type B terms, ``(node,)`` in Pa², and ∂p/∂input for each."""
    variance, sensitivities = np.zeros_like(measured), {}
    for key, line in systematic_lines(settings, momentum.geometry.poisson.grid.ndim).items():
        sensitivities[key] = sensitivity_field(key, momentum, velocity, measured)
        variance += (line.standard_uncertainty * sensitivities[key]) ** 2
    return variance, sensitivities


def sensitivity_field(key: str, momentum: Momentum, velocity: Floats, measured: Floats) -> Floats:
    """∂p/∂input. ``measured`` is the pressure without the part that the settings state.

    Lengths and velocities scale with the magnification, and velocities and frequencies inversely
    with the time base. Inertial pressure goes with velocity squared, and viscous with frequency.
    """
    poisson = momentum.geometry.poisson
    boundaries = poisson.boundaries
    if key == "density":
        return measured / momentum.density
    if key in ("magnification", "dt"):
        viscous = momentum.viscous_pressure(velocity)
        return 2 * (measured - viscous) if key == "magnification" else viscous - 2 * measured
    if key in ("tap", "reference_pressure"):
        return np.where(poisson.fluid & ~boundaries.relative, 1.0, 0.0)
    share = boundaries.bernoulli if key == "total_pressure" else boundaries.shares[key]
    return poisson.pressure(poisson.lift @ share)
