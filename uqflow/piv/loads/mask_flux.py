"""Momentum that crosses a mask, which the pressure's force on that mask leaves out.

No fluid crosses a wall. But it does cross a mask that is wider than the body, and then the force
on the mask falls short of the body's by Φ = −∮ρu(u·n)dS, for the mask's outward normal n.
"""

from dataclasses import replace

import numpy as np

from uqflow.fields.grid import Floats
from uqflow.piv.loads.view import View
from uqflow.uncertainty.measurand import BudgetLine, Measurand, evaluate

KEY = "mask_flux"
_SIGNIFICANT = 3.0  # stds of its noise; a flux below that is not told from none


def check_forces(view: View) -> None:
    """Add Φ to the budget of each force for which it stands out of its noise, and warn."""
    result, names = view.result, "xyz"[: view.grid.ndim]
    if "force" not in result or not np.isfinite(result["force"]).any():
        return
    stds = result["force_std"]
    fluxes, noise = np.stack([_flux(view, frame, stds.shape[-2]) for frame in view.frames], axis=1)
    each = np.where(fluxes**2 > _SIGNIFICANT**2 * noise, fluxes, 0)
    mean = fluxes.mean(axis=0)
    mean *= mean**2 > _SIGNIFICANT**2 * noise.mean(axis=0) / len(fluxes)
    result.lazy("force_std")[...] = np.hypot(stds, each.reshape(stds.shape))
    added = (each[..., None] * each[..., None, :]).reshape(result.lazy("force_cov").shape)
    result.lazy("force_cov")[...] = result["force_cov"] + added
    quoted, large = each[view.frames.index(result.findings["quoted_frame"])], []
    for (body, axis), _ in np.ndenumerate(quoted):
        for prefix, flux in (("", quoted[body, axis]), ("mean_", mean[body, axis])):
            name = f"force_{body + 1}_{names[axis]}"
            if flux and (force := result.measurands.get(prefix + name)):
                result.measurands[prefix + name] = _with_line(force, flux, view.settings.seed)
                large += [name] * bool(abs(flux) > 2 * force.std and name not in large)
    if large:
        result.warn(
            f"Fluid crosses the mask, so the mask is not the body's wall, and {', '.join(large)} "
            "lacks the momentum that this fluid carries. Its budget has a line for that. For the "
            "body's own force, use the load."
        )


def _flux(view: View, frame: int, bodies: int) -> tuple[Floats, Floats]:
    """Φ and the variance of its noise, ``(body, axis)``. The velocity at the mask's faces is
    extrapolated from two nodes, as the pressure is."""
    grid, labels = view.grid, view.bodies(frame)
    velocity = view.read(view.components, frame)
    std = np.nan_to_num(view.read([f"{name}_std" for name in view.components], frame))
    known, density = np.isfinite(velocity[0]), view.density(frame)
    flux, noise = np.zeros((2, bodies, grid.ndim))
    for body, axis, outward in np.ndindex(bodies, grid.ndim, 2):
        step = 2 * outward - 1
        first = np.flatnonzero(known & grid.neighbour(labels == body + 1, axis, -step))
        second = first + step * grid.stride(axis) * grid.neighbour(known, axis, step)[first]
        face = 1.5 * velocity[:, first] - 0.5 * velocity[:, second]
        variance = 2.25 * std[:, first] ** 2 + 0.25 * std[:, second] ** 2
        mass = density[first] * np.prod(grid.spacing) / grid.spacing[axis]
        flux[body] -= step * (face * face[axis]) @ mass
        terms = face**2 * variance[axis] + face[axis] ** 2 * variance
        noise[body] += terms @ mass**2 * (1 + (np.arange(grid.ndim) == axis))
    # Overlapping windows make neighbours err alike, over about this many nodes.
    return flux, noise / (1 - (view.settings.window_overlap or 0)) ** (grid.ndim - 1)


def _with_line(force: Measurand, flux: float, seed: int) -> Measurand:
    line = BudgetLine("Fluid that crosses the mask", "B", abs(flux), force.unit, key=KEY)
    details = {key: value for key, value in force.details.items() if key != "monte_carlo"}
    whole = evaluate(
        force.value, force.unit, [*force.budget, line], force.coverage, seed=seed, details=details
    )
    return replace(whole, not_covered=force.not_covered)
