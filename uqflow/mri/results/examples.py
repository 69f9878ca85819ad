"""How the velocity's errors hang together, for ``piv-pressure`` to carry on.

A std map does not say whether neighbouring voxels err alike, and a pressure depends on just that.
So the group ``errors/`` holds a few single error fields of each source, whose mean square is its
variance. Only scans with several components get them, since no other gives a pressure.
"""

import numpy as np

from uqflow.compute.blocks import block_rng
from uqflow.core.arrays import Array
from uqflow.core.result import Label
from uqflow.mri.corrections.background import Background
from uqflow.mri.flow.correlation import Correlation
from uqflow.mri.propagation.frames import Frame
from uqflow.mri.results.output import Output

_BACKGROUND_DRAWS = 8
_PURPOSE = 16  # keeps these random numbers apart from the other stages'


def write_frame_examples(output: Output, frame: Frame) -> None:
    """The errors that noise and the reconstruction made in one frame's trials."""
    if (noise := frame.spread.examples) is not None:
        _write(output, "noise", "Receiver noise", frame.frame, noise)
    if (own := frame.own_error) and own.examples is not None:
        _write(output, "reconstruction", own.source, frame.frame, own.examples)


def write_background_examples(output: Output, background: Background) -> None:
    """Smooth fields: the background that is left in all frames, and the noise of a frame's fit."""
    rng = block_rng(output.settings.seed, _PURPOSE)
    for name, source, factors, offset in (
        ("background", "Background phase", background.error, background.offset),
        ("background_noise", "Noise of the background fit", background.noise, None),
    ):
        if factors is not None and _is_wanted(output):
            unit = rng.standard_normal((_BACKGROUND_DRAWS, len(factors), factors.shape[-1], 1))
            nodes = (factors @ unit)[..., 0] + (0 if offset is None else offset)
            fields = [background.lattice.field(each).astype(np.float32) for each in nodes]
            _write(output, name, source, None, np.array(fields))


def write_correlation(output: Output, correlation: Correlation) -> None:
    """The noise's correlation as measured on a scanner's images, which have no trials."""
    if _is_wanted(output) and output.scan.image is not None:
        text = "correlation of the noise between voxels, with no lag at the centre"
        label = Label(("lag_z", "lag_y", "lag_x"), "1", text)
        output.result.put("errors/correlation_in_space", label, correlation.space)
        text = "the same between frames, from no lag; the last entry holds for all longer lags"
        output.result.put(
            "errors/correlation_in_time", Label(("lag",), "1", text), correlation.time
        )


def _is_wanted(output: Output) -> bool:
    return output.scan.components > 1 and not output.prefix and "slice" not in output.outer


def _write(output: Output, name: str, source: str, frame: int | None, phases: Array) -> None:
    """``phases`` is ``(draw, component, ...)`` in radians. ``source`` names its budget line."""
    if not _is_wanted(output):
        return
    result, scan, frames = output.result, output.scan, output.outer.get("frame")
    lead = {"frame": len(frames)} if frames and frame is not None else {}
    space = dict(zip("zyx"[-len(scan.image_shape) :], scan.image_shape, strict=True))
    if (field := f"errors/{name}") not in result:
        sizes = lead | {f"{name}_draw": len(phases), "component": scan.components} | space
        result.allocate(field, Label(tuple(sizes), "m s-1", source), tuple(sizes.values()), "f4")
    stored = result.lazy(field)
    shape = stored.shape[len(lead) :]
    velocity = (
        phases.reshape(len(phases), scan.components, -1) * output.components.per_radian[:, None]
    )
    # A frame with fewer trials than the first repeats them.
    values = np.resize(velocity.astype(np.float32), shape)
    stored[frames.index(frame) if frames and lead else ...] = values
