"""Telling a failed frame from a usable one, before it spoils its neighbours' time derivative."""

from dataclasses import dataclass

import numpy as np

from uqflow.piv.numerics.grid import Grid
from uqflow.piv.numerics.stencils import differentiable
from uqflow.piv.settings import PivSettings
from uqflow.piv.vectors.noise import NoiseCorrelation
from uqflow.piv.vectors.noise_estimate import roughness
from uqflow.piv.vectors.outliers import find_outliers
from uqflow.piv.vectors.recording import Frame, UnusableFrame

_FEWEST_VECTORS = 0.1  # as a share of the typical count
_MOST_ROUGHNESS = 8.0  # a frame fails at this many times the usual noise and its own std
_MOST_SPEED = 1e8  # m/s; programs write such numbers for "invalid"


@dataclass(frozen=True)
class Typical:
    """Medians over the frames of a series."""

    vectors: float
    roughness: float
    speed: float

    @classmethod
    def of(cls, grid: Grid, frames: list[Frame], correlation: NoiseCorrelation) -> "Typical":
        figures = [
            (f.valid.sum(), np.nan_to_num(roughness(grid, f, correlation)), _speed(f))
            for f in frames
        ]
        return cls(*np.median(figures, axis=0).tolist())


def require_vectors(grid: Grid, frame: Frame) -> Frame:
    """The frame without impossible speeds, if enough is left of it to differentiate."""
    frame = frame.without(np.abs(frame.velocity).max(axis=0) > _MOST_SPEED)
    if not frame.valid.any():
        raise UnusableFrame("every vector is masked or missing")
    if not differentiable(grid, frame.valid).any():
        raise UnusableFrame("all but a few scattered vectors are masked or missing")
    return frame


def require_typical(
    grid: Grid, frame: Frame, correlation: NoiseCorrelation, typical: Typical | None
) -> None:
    """Raise `UnusableFrame` if the frame is nearly empty, all zeros or far noisier than usual."""
    if typical is None:
        return
    if frame.valid.sum() < _FEWEST_VECTORS * typical.vectors:
        raise UnusableFrame("nearly every vector is masked or missing")
    if typical.roughness > 0 and not frame.velocity.any():
        raise UnusableFrame("it holds only zeros")
    usual = max(
        typical.roughness, 1e-3 * typical.speed, float(np.median(frame.std[:, frame.valid]))
    )
    if roughness(grid, frame, correlation) > _MOST_ROUGHNESS * usual > 0:
        raise UnusableFrame("it is far noisier than the other frames and than its std")


def screen(
    grid: Grid,
    frame: Frame,
    correlation: NoiseCorrelation,
    typical: Typical | None,
    settings: PivSettings,
) -> Frame:
    """The frame without its outliers. Raises `UnusableFrame`."""
    frame = require_vectors(grid, frame)
    if not settings.outlier_test:
        return frame
    require_typical(grid, frame, correlation, typical)
    return require_vectors(grid, frame.without(find_outliers(grid, frame)))


def _speed(frame: Frame) -> float:
    return float(np.median(np.linalg.norm(frame.velocity[:, frame.valid], axis=0)))
