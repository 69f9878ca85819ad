"""A result of ``mri-ut`` as the input of ``piv-pressure``."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Sliceable
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.core.type_b import TypeB
from uqflow.fields.origin import Origin
from uqflow.fields.scan import Scan
from uqflow.formats.chain.origin import Term, origin_of
from uqflow.formats.containers.hdf5 import lazy_array, open_hdf5

_NOISE, _SPACE, _TIME = "errors/noise", "errors/correlation_in_space", "errors/correlation_in_time"
_FIELDS = (
    "velocity",
    "velocity_std",
    "velocity_noise_std",
    "velocity_blur_std",
    "magnitude",
    "fluid",
)


def scan_of(path: Path, result: Result) -> Scan:
    """The `Scan` of an open result of ``mri-ut``. Its fields stay in the file at ``path`` until
    read.

    The group ``errors/`` gives the example errors, each named by its description. A stated offset
    of the velocity becomes one uniform example per component. Raises `InputError` for a scan that
    cannot give a pressure, with the reason.
    """
    dims = _check_axes(result)
    examples = [
        name
        for name, label in result.labels.items()
        if name.startswith("errors/") and "component" in label.dims[1:]
    ]
    with open_hdf5(path) as file:
        lazy = {name: lazy_array(file, name) for name in (*_FIELDS, *examples) if name in result}
    fields = {name: field for name, field in lazy.items() if field is not None}
    findings, axes = result.findings, tuple(result[name] for name in "xyz" if name in dims)
    shape, directions = fields["velocity"].shape[-len(axes) - 1 :], findings.get("directions")
    venc = np.broadcast_to(result.settings["venc"], shape[0])
    errors: dict[str, Sliceable] = {
        result.labels[name].description: fields[name] for name in examples if name != _NOISE
    }
    if stated := result.settings["type_b"].get("velocity_offset"):
        offsets = [TypeB.parse(stated).standard_uncertainty(each, "m s-1") for each in venc]
        one_each = np.sqrt(len(venc)) * np.diag(offsets)[(..., *[None] * len(axes))]
        errors["Velocity offset"] = np.broadcast_to(one_each, (len(venc), *shape))
    small = {name: result[name] for name in ("t", _SPACE, _TIME) if name in result}
    space = small.get(_SPACE)
    return Scan(
        axes=axes,
        velocity=fields["velocity"],
        velocity_std=fields["velocity_std"],
        # In version 1 the std was the noise's alone.
        noise_std=fields.get("velocity_noise_std", fields["velocity_std"]),
        blur_std=fields.get("velocity_blur_std"),
        magnitude=fields.get("magnitude"),
        fluid=fields.get("fluid"),
        directions=tuple(directions) if directions else None,
        t=small.get("t"),
        period=findings.get("period"),
        venc=venc,
        mixing=np.array(findings["mixing"]) if "mixing" in findings else None,
        noise_examples=fields.get(_NOISE),
        correlation_in_space=None if space is None else space.reshape(space.shape[-len(axes) :]),
        correlation_in_time=small.get(_TIME),
        error_examples=errors,
        origin=_origin(result, float(venc.mean()), float(np.mean([a[1] - a[0] for a in axes]))),
    )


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


def _origin(result: Result, venc: float, voxel: float) -> Origin:
    terms: dict[str, Term] = {
        "venc": ("Velocity encoding", "velocity", venc, "m s-1"),
        "pixel_size": ("Pixel size", "voxel", voxel, "m"),
    }
    omitted = [] if "errors/background" in result else ["background phase from eddy currents"]
    origin = origin_of(result, terms, omitted)
    if result.findings.get("sampled_share", 1) < 1 and _NOISE not in result:
        doubt = (
            "This result of an undersampled scan does not say how its errors are correlated, so "
            "the pressure's error bars may be too small. Run mri-ut again."
        )
        origin = replace(origin, warnings=(*origin.warnings, (doubt, "serious")))
    return origin
