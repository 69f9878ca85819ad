"""A result of ``mri-ut`` as the input of ``piv-pressure``."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.core.result import Level, Result
from uqflow.core.type_b import TypeB
from uqflow.fields.origin import Origin
from uqflow.fields.scan import STRESSES, Scan
from uqflow.formats.assumed_errors import errors_of
from uqflow.formats.chain.origin import origin_of
from uqflow.formats.containers.hdf5 import open_hdf5, stored_array
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.forms import Stored
from uqflow.uncertainty.source import Source


def scan_of(result: Result, path: Path | None = None) -> Scan:
    """The `Scan` of a result of ``mri-ut``, with the velocity's error sources.

    If the result is the file at ``path``, the fields stay there until they are read, and the result
    may be closed. Raises `InputError` for a scan that cannot give a pressure, with the reason.
    """
    dims, findings = _check_axes(result), result.findings
    arrays: dict[str, Sliceable] = {name: result.lazy(name) for name in result}
    if path is not None:
        with open_hdf5(path) as file:
            arrays = {name: stored_array(file[name]) for name in result}
    axes = tuple(result[name] for name in "xyz" if name in dims)
    venc = np.broadcast_to(result.settings["venc"], arrays["velocity"].shape[-len(axes) - 1])
    errors = [error for error in errors_of(result) if "velocity" in error.form.names]
    if not any(error in result.errors for error in errors):
        errors = [e for e in errors if e.source.key != "other"] + _unlisted(result, venc)
    errors = [_as_sampled(error, result) for error in errors]
    return Scan(
        axes=axes,
        velocity=arrays["velocity"],
        velocity_std=arrays["velocity_std"],
        # In version 1 the std was the noise's alone.
        noise_std=arrays.get("velocity_noise_std", arrays["velocity_std"]),
        errors=tuple(errors),
        stored={name: (array, result.dims(name)) for name, array in arrays.items()},
        stress_errors=tuple(e for e in result.errors if set(e.form.names) & set(STRESSES)),
        magnitude=arrays.get("magnitude"),
        fluid=arrays.get("fluid"),
        directions=tuple(findings.get("directions") or ()) or None,
        t=result.get("t"),
        period=findings.get("period"),
        venc=venc,
        origin=_origin(result, errors, float(np.mean([axis[1] - axis[0] for axis in axes]))),
    )


def _as_sampled(error: FieldError, result: Result) -> FieldError:
    """The reconstruction's error as the fields that were seen, where the result kept them.

    A Gaussian field with the same correlation lacks their shape round a jet, and makes the
    pressure's bar about a tenth too wide.
    """
    source, name = error.source, "errors/reconstruction"
    if source.key == "reconstruction" and source.over_frames == "shared" and name in result:
        return replace(error, form=Stored({"velocity": name}))
    return error


def _unlisted(result: Result, venc: Array) -> list[FieldError]:
    """The sources that format versions 1 and 2 lump together in the rest of ``velocity_std``.

    A pressure needs them apart: an offset that changes from frame to frame accelerates the fluid,
    and an error of scale acts twice on the convective term.
    """
    errors, terms, nominal = [], result.settings["type_b"], float(venc.mean())
    if "errors/background_noise" in result:
        source = Source.noise("background_noise", "Noise of the background fit")
        errors.append(FieldError(source, Stored({"velocity": "errors/background_noise"})))
    for key, label in (("venc", "Velocity encoding"), ("velocity_offset", "Velocity offset")):
        if terms.get(key):
            source = TypeB.parse(terms[key]).source(key, label, nominal, "m s-1")
            size = source.input_std or 0.0
            scale = Stored.proportional({"velocity": size / nominal})
            errors.append(
                FieldError(source, scale if key == "venc" else Stored({"velocity": size}))
            )
    return errors


def _check_axes(result: Result) -> tuple[str, ...]:
    """The names of the velocity's axes, if it has those that a pressure needs."""
    dims = result.labels["velocity"].dims if "velocity" in result else ()
    if "component" not in dims:
        raise InputError(
            "the scan has one velocity component, as for the flow through a plane. That does not "
            "show how the velocity changes along the flow, which is what sets the pressure. Scan a "
            "volume with three components, or a slice along the vessel with two in its plane."
        )
    if "slice" in dims:
        raise InputError(
            "the scan is a stack of separate slices, whose distance is not known; give mri-ut one "
            "slice, or the stack as a volume with a z axis."
        )
    if "x" not in result:
        raise InputError("the scan has no voxel size; run mri-ut again with --pixel-size.")
    return dims


def _origin(result: Result, errors: list[FieldError], voxel: float) -> Origin:
    """With a warning for each assumption about the ``errors`` that reach the pressure."""
    keys = {error.source.key for error in errors}
    omitted = ["velocity encoding (give type_b.venc to mri-ut)"] * ("venc" not in keys)
    omitted += ["background phase from eddy currents"] * ("background" not in keys)
    origin = origin_of(result, {"pixel_size": ("Pixel size", "length", voxel, "m")}, omitted)
    # White noise is right for a fully sampled scan, and far off for any other.
    level: Level = "serious" if result.findings.get("sampled_share", 1) < 1 else "note"
    assumed = [
        (f"{error.assumption} Run mri-ut again to have it measured.", level)
        for error in errors
        if error.assumption and error.source.key != "partial_volume"
    ]
    return replace(origin, warnings=(*origin.warnings, *assumed))
