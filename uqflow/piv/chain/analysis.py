"""From another method's result to the pressure with its uncertainty."""

from uqflow.compute.blocks import Runner
from uqflow.core.errors import InputError
from uqflow.core.plausible import warn_if_implausible
from uqflow.core.result import Result
from uqflow.fields.scan import Scan
from uqflow.fields.tracks.table import Tracks
from uqflow.piv.chain.output import Writer
from uqflow.piv.chain.tracks.solve import solve_tracks
from uqflow.piv.chain.vessel.solve import solve_vessel
from uqflow.piv.settings import PivSettings

_FOR_SCANS = {"directions", "period", "frame_duration"}
_FOR_TRACKS = {"position_std", "length_unit", "columns"}
_FOR_BOTH = {"plane", "dt"}
_FOR_ALL = {
    *("seed", "coverage", "frames", "order", "samples", "steady", "tap", "probe", "difference"),
    *("density", "kinematic_viscosity", "type_b"),
}


def analyse_source(
    source: Scan | Tracks, settings: PivSettings, runner: Runner, result: Result
) -> Result:
    """Fill ``result`` with the pressure of an MRI scan's velocities, or of particle tracks.

    Its fields and measurands have the names that PIV vectors give. Its budgets name the source's
    own errors, and its warnings repeat the source's.
    """
    source.origin.repeat_in(result)
    settings = _complete(source, settings, result)
    warn_if_implausible(
        result, density=settings.density, kinematic_viscosity=settings.kinematic_viscosity or None
    )
    if isinstance(source, Scan):
        solution, axes = solve_vessel(source, settings, runner, result), list(source.axes)
    else:
        solution = solve_tracks(source, settings, runner, result)
        axes = [solution.domain.grid.axis(axis) for axis in range(3)]
    resolved = {"method": "mc", "samples": solution.findings.pop("samples")}
    result.settings = settings.model_copy(update=resolved).model_dump(mode="json")
    Writer(result, solution, source.origin, settings, axes).write()
    result.gather_warnings()
    return result


def refuse_source_settings(settings: PivSettings) -> None:
    """Raise `InputError` if a setting for scans or tracks is given with PIV vectors."""
    if given := _changed(settings) & (_FOR_SCANS | _FOR_TRACKS | _FOR_BOTH):
        raise InputError(
            f"{_flags(given)} applies to a result of mri-ut or ptv-uq, or to a table of tracks, "
            "but these are PIV vectors; leave it out."
        )


def _complete(source: Scan | Tracks, settings: PivSettings, result: Result) -> PivSettings:
    """Refuse what cannot be done with this source, and say what has no effect on it."""
    if settings.density is None:
        raise InputError(
            "the density is missing; give --density, such as 1060 for blood or 998 for water."
        )
    if set(settings.conditions(3).values()) != {"neumann"}:
        raise InputError(
            "a lumen or a cloud of tracks has no straight sides to set a pressure on; drop "
            "--boundary and the sides, and set the level with a tap."
        )
    if settings.tap is not None and len(settings.tap.pressure) > 1:
        raise InputError("the tap takes a single pressure with this source; give one.")
    used = _FOR_ALL | _FOR_BOTH | (_FOR_SCANS if isinstance(source, Scan) else _FOR_TRACKS)
    if idle := _changed(settings) - used:
        result.warn(f"With this source, {_flags(idle)} has no effect.", "note")
    if settings.kinematic_viscosity is None:
        result.warn(
            "No --kinematic-viscosity is given, so the viscous term is left out. It sets the mean "
            "pressure drop along a vessel or a pipe, and matters little in fast, free flow."
        )
    return settings.model_copy(update={"kinematic_viscosity": settings.kinematic_viscosity or 0.0})


def _changed(settings: PivSettings) -> set[str]:
    defaults = PivSettings()
    return {name for name, value in settings if value != getattr(defaults, name)}


def _flags(names: set[str]) -> str:
    return ", ".join(f"--{name.replace('_', '-')}" for name in sorted(names))
