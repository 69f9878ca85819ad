"""The velocities of tracked particles, as steps from one frame to the next."""

from dataclasses import dataclass, replace

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.derive.settings import DeriveSettings
from uqflow.fields.tracks.particles import ABSENT, order_particles
from uqflow.fields.tracks.table import Tracks
from uqflow.uncertainty.robust import robust_std

_THIRD_DIFFERENCE = np.array([-1.0, 3.0, -3.0, 1.0])


@dataclass(frozen=True)
class Steps:
    """Steps in the order of their first ``frame``.

    ``position`` (m) is the step's middle. It, ``velocity``, ``noise_std`` and the ``shared_std`` of
    calibration and scale (m/s) are ``(3, step)``. ``dt`` is the time between frames, and ``start``
    that of frame 0, in s. ``is_modelled`` is false if the user stated the noise.
    """

    frame: Array
    position: Array
    velocity: Array
    noise_std: Array
    shared_std: Array | None
    dt: float
    start: float = 0.0
    is_modelled: bool = True

    @classmethod
    def of(
        cls, source: Result, tracks: Tracks, settings: DeriveSettings, result: Result
    ) -> "Steps":
        """Those of the chosen frames, from a result of ``ptv-uq`` or else from the ``tracks``.

        Frames count from the tracks' first. Warnings go to ``result``.
        """
        has_vectors = "vectors/velocity" in source
        steps = _of_vectors(source) if has_vectors else _of_table(tracks, settings, result)
        chosen = settings.frame_range(int(np.ptp(tracks.frame)) + 1)
        rows = slice(
            *np.searchsorted(steps.frame - tracks.frame.min(), [chosen.start, chosen.stop])
        )
        if rows.start == rows.stop:
            raise InputError("no track has a step in the chosen frames; choose others.")
        arrays = {n: a[..., rows] for n, a in vars(steps).items() if isinstance(a, np.ndarray)}
        return replace(steps, start=tracks.start, **arrays)  # type: ignore[arg-type]


def _of_vectors(source: Result) -> Steps:
    """Links that are probably wrong, or that end at a ghost, are left out."""
    start, end, position = (
        source["vectors/start"],
        source["vectors/end"],
        source["particles/position"],
    )
    std = source["vectors/velocity_std"]
    noise = source.get("vectors/velocity_noise_std", std)
    wrong = source.get("vectors/wrong_link_probability", np.zeros(len(start)))
    ghost = source.get("particles/ghost_probability", np.zeros(len(position)))
    sound = np.isfinite(std).all(axis=1) & ~(
        np.max([wrong, ghost[start], ghost[end]], axis=0) > 0.5
    )
    frame = source["particles/frame"][start]
    rows = np.flatnonzero(sound)[np.argsort(frame[sound], kind="stable")]
    return Steps(
        frame[rows],
        (position[start[rows]] + position[end[rows]]).T / 2,
        source["vectors/velocity"][rows].T.astype(float),
        noise[rows].T,
        np.sqrt(np.maximum(std[rows] ** 2 - noise[rows] ** 2, 0)).T,
        source.findings["dt"],
    )


def _of_table(tracks: Tracks, settings: DeriveSettings, result: Result) -> Steps:
    stated = None if settings.position_std is None else (settings.position_std,)
    particles = order_particles(tracks, result, settings.dt, stated, settings.length_unit)
    rows = particles.windows(np.argsort(particles.frame, kind="stable"), np.arange(4))
    rows = rows[rows[:, 1] != ABSENT]
    variance = np.einsum("nwaa->an", particles.covariance[rows[:, :2]])
    whole = rows[(rows != ABSENT).all(axis=1)]
    if not particles.is_stated and len(whole):
        # A third difference removes a parabola, and leaves √20 times the noise of a position.
        rough = np.einsum("w,nwa->na", _THIRD_DIFFERENCE, particles.position[whole])
        variance[:] = 2 * robust_std(rough, axis=0)[:, None] ** 2 / 20
        result.warn(
            "The positions' noise is not stated, so it was estimated from the tracks.", "note"
        )
    elif not particles.is_stated:
        result.warn(
            "The positions' noise is not stated, and the tracks are too short to show it. It is "
            "still in the normal stresses; give --position-std."
        )
    start, end, dt = (
        particles.position[rows[:, 0]].T,
        particles.position[rows[:, 1]].T,
        particles.dt,
    )
    frame = particles.frame[rows[:, 0]] + particles.first
    return Steps(
        frame,
        (start + end) / 2,
        (end - start) / dt,
        np.sqrt(variance) / dt,
        None,
        dt,
        is_modelled=not particles.is_stated,
    )
