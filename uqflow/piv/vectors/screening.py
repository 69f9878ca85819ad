"""Telling a failed frame from a usable one, before it spoils its neighbours' time derivative."""

from dataclasses import dataclass

import numpy as np

from uqflow.fields.grid import Grid
from uqflow.fields.stencils import differentiable
from uqflow.fields.vectors.frame import Frame
from uqflow.fields.vectors.noise import NoiseCorrelation
from uqflow.fields.vectors.noise_estimate import roughness
from uqflow.fields.vectors.outliers import find_outliers
from uqflow.piv.settings import PivSettings
from uqflow.piv.vectors.recording import UnusableFrame

_FEWEST_VECTORS = 0.1  # as a share of the typical count
_MOST_ROUGHNESS = 8.0  # a frame fails at this many times the usual noise and its own std
_MOST_SPEED = 1e8  # m/s; programs write such numbers for "invalid"


@dataclass(frozen=True)
class Typical:
    """What a usual frame of the recording looks like: medians over several frames.

    ``vectors`` is the number of valid ones, ``roughness`` the noise std estimated from their
    scatter, and ``speed`` their median magnitude, both in m/s. A frame that is far from these has
    failed.
    """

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
    """Raise `UnusableFrame` if the frame has failed, as when the laser missed a pulse.

    It has if it holds under a tenth of the ``typical`` number of vectors, or only zeros, or if it
    is eight times as rough as both the other frames and its own std. Without ``typical``, as for
    one or two frames, it passes.
    """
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
    """The frame without its outliers, which become missing vectors.

    Impossible speeds always go. Unless ``--no-outlier-test`` is given, the frame as a whole is
    compared with the ``typical`` one, and each vector with its neighbours. Raises `UnusableFrame`
    if the frame has failed, or too little is left to differentiate.
    """
    frame = require_vectors(grid, frame)
    if not settings.outlier_test:
        return frame
    require_typical(grid, frame, correlation, typical)
    return require_vectors(grid, frame.without(find_outliers(grid, frame)))


def _speed(frame: Frame) -> float:
    return float(np.median(np.linalg.norm(frame.velocity[:, frame.valid], axis=0)))
