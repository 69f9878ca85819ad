"""Error sources for fields that have a std and nothing more, as all in format versions 1 and 2.

A std does not say which nodes and frames err alike, so each source here says what it assumes.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from uqflow.core.result import Result
from uqflow.uncertainty.field_error import SPACE_AXES, FieldError, Part
from uqflow.uncertainty.forms import Noise, Size, Stored
from uqflow.uncertainty.random_field import measured_correlation
from uqflow.uncertainty.source import OverFrames, Source

_VELOCITY = ("u", "v", "w")
_RINGING_LENGTH = 1.5  # voxels: the main lobe of the point-spread function
_EXAMPLES_REACH = 6  # voxels


def errors_of(result: Result) -> list[FieldError]:
    """The sources of every field that has a ``_std``: the stored ones, or else assumed ones."""
    covered = {name for error in result.errors for name in error.form.names}
    bare = [name for name in result if f"{name}_std" in result and name not in covered]
    errors = list(result.errors)
    if result.method == "mri-ut" and "velocity" in bare:
        bare.remove("velocity")
        errors += _of_scan(result)
    if components := [name for name in _VELOCITY if name in bare]:
        errors += _of_fields(result, components, "")
    for name in bare:
        errors += _of_fields(result, [name], f"{name}_") if name not in components else []
    return errors


def _of_fields(result: Result, names: list[str], prefix: str) -> Iterator[FieldError]:
    """Noise that is new in each frame, and a rest that all values share."""
    title, split = ", ".join(names), f"{names[0]}_noise_std" in result
    noise: dict[str, Size] = {name: f"{name}{'_noise' * split}_std" for name in names}
    length, alike = 0.0, "independent between its values"
    if names[0].endswith("pressure") and (nodes := _nodes_across(result, names[0])):
        # Integration leaves a pressure's noise in the longest waves that the field holds.
        length, alike = nodes / 4, "alike over a quarter of the field, and new in each frame"
    yield FieldError(
        Source.noise(f"{prefix}noise", f"Noise of {title}" if split else f"Stated std of {title}"),
        Noise(noise, length=length),
        f"The result has no correlation for the {'noise' if split else 'error'} of {title}. It is "
        f"assumed to be {alike}.",
    )
    if split:
        yield _alike(f"{prefix}other", title, {n: (f"{n}_std", f"{n}_noise_std") for n in names})


def _nodes_across(result: Result, name: str) -> float:
    sizes = zip(result.dims(name), result.lazy(name).shape, strict=True)
    space = [size for dim, size in sizes if dim in SPACE_AXES]
    return float(np.prod(space) ** (1 / len(space))) if space else 0.0


def _alike(key: str, title: str, sizes: dict[str, Size]) -> FieldError:
    return FieldError(
        Source(key, f"Other errors of {title}"),
        Stored(dict.fromkeys(sizes, 1.0), sizes),
        f"The result has no correlation for the errors of {title} beyond the noise. They are "
        "assumed to have one sign everywhere and in all frames.",
    )


def _of_scan(result: Result) -> Iterator[FieldError]:
    """Version 2 kept a map for each of a scan's main errors, and for some a few realisations."""
    noise = "velocity_noise_std" if "velocity_noise_std" in result else "velocity_std"
    yield _scan_noise(result, noise)
    named = [noise]
    for key, label, std, stored in (
        ("reconstruction", "Reconstruction error", "velocity_own_error_std", "reconstruction"),
        ("background", "Background phase", "background_velocity_std", "background"),
        ("partial_volume", "Partial volume and ringing", "velocity_blur_std", None),
    ):
        if std not in result:
            continue
        named.append(std)
        source = Source(key, label)
        if f"errors/{stored}" in result:
            yield FieldError(source, Stored({"velocity": f"errors/{stored}"}))
        elif key == "background":
            yield replace(_alike(key, "velocity", {"velocity": std}), source=source)
        else:
            assumed = f"{label}: assumed to be alike over three voxels, and in all frames."
            yield FieldError(source, Noise({"velocity": std}, length=_RINGING_LENGTH), assumed)
    if noise != "velocity_std":
        yield _alike("other", "velocity", {"velocity": ("velocity_std", *named)})


def _scan_noise(result: Result, std: str) -> FieldError:
    over_frames: OverFrames = "new"
    if "errors/correlation_in_time" in result:
        over_frames = tuple(result["errors/correlation_in_time"][1:].tolist()) or "new"
    source = Source.noise("noise", "Receiver noise", over_frames=over_frames)
    if "errors/noise" in result:
        return FieldError(source, Noise({"velocity": std}, in_space=_of_examples(result, std)))
    between = None
    if "component" in result.dims("velocity"):
        count = len(result["component"])
        simple = np.column_stack([-np.ones(count), np.eye(count)])
        phases = np.array(result.findings.get("mixing", simple), float)
        phases /= np.linalg.norm(phases, axis=1, keepdims=True)
        between = (phases @ phases.T).tolist()
    if "errors/correlation_in_space" in result:
        return FieldError(source, Noise({"velocity": std}, between, "errors/correlation_in_space"))
    assumed = (
        "The result has no correlation for its noise. It is assumed to be independent between "
        "voxels and frames, which holds for a fully sampled scan from k-space only."
    )
    return FieldError(source, Noise({"velocity": std}, between), assumed)


def _of_examples(result: Result, std: str) -> list[object]:
    """The noise's correlation, from the first frame's realisations in the fluid, or else in
    the brighter half of the image."""
    size = Part(0).read(result, std)
    unit = Part(0).read(result, "errors/noise") / np.where(size > 0, size, np.inf)
    where = size[0] <= np.nanmedian(size[0])
    if "fluid" in result and (fluid := Part(0).read(result, "fluid") != 0).any():
        where = fluid
    return list(measured_correlation(np.nan_to_num(unit), where, _EXAMPLES_REACH).tolist())
