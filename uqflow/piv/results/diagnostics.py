"""What a user should be told about one frame."""

from uqflow.core.result import Level
from uqflow.piv.posterior.velocity import KrigedVelocity, Posterior
from uqflow.piv.pressure.series import Series

_LIVELY = 1.5  # curvature round a gap, over the field's RMS, from which the filling is doubtful


def frame_figures(series: Series, index: int) -> dict[str, float]:
    """The findings of one frame that are averaged over all, by their keys."""
    observation, momentum, figures = series.observation(index), series.momentum(index), {}
    valid, posterior = observation.frame.valid, observation.posterior
    if isinstance(posterior, KrigedVelocity):
        figures["share_of_vectors_kept_as_sharp"] = len(posterior.sharp) / int(valid.sum())
    if momentum.trajectories is not None:
        covered = momentum.trajectories.covered[momentum.geometry.poisson.fluid]
        figures["share_of_nodes_with_trajectories"] = float(covered.mean())
    if (noise := series.stress_noise(index)) is not None:
        figures["rms_noise_taken_from_stresses_m_per_s"] = float(noise[:, valid].mean() ** 0.5)
    return figures


def frame_notes(series: Series, index: int, timed: bool) -> list[tuple[str, Level]]:
    """Warnings about frame ``index``, each with its level.

    They tell of wide gaps, of a fluid in several parts and of sides without fluid. They hold no
    numbers, so that frames can share one. ``timed`` says whether the discretisation error includes
    the time derivative's.
    """
    momentum, settings = series.momentum(index), series.settings
    poisson, notes = momentum.geometry.poisson, []
    boundaries = poisson.boundaries
    if (~poisson.fluid & ~series.body(index)).any():
        cure = "; --prior smooth fills gaps" if settings.prior == "none" else ""
        notes.append(f"Where vectors are missing over a wide area, the pressure is NaN{cure}")
    if boundaries.region.max() > 1 and boundaries.relative.any():
        notes.append(
            "The fluid falls into disconnected regions. Each that has no side with a pressure and "
            "no tap is relative to its own mean, so levels cannot be compared between them"
        )
    for name, share in boundaries.shares.items():
        if not share.any():
            notes.append(f"The side {name} has no fluid on it, so its pressure is not used")
    if not timed:
        cause = "There are too few frames"
        if series.settings.acceleration == "lagrangian":
            cause = "Most trajectories leave the field or the recording too soon"
        notes.append(
            f"{cause} to estimate the time derivative's discretisation error, so the error bars "
            "leave it out there"
        )
    return [
        *((note, "caution") for note in notes),
        *_gap_notes(series.observation(index).posterior),
    ]


def _gap_notes(posterior: Posterior) -> list[tuple[str, Level]]:
    if not isinstance(posterior, KrigedVelocity) or posterior.inflation is None:
        return []
    note = "The prior fills a wide gap. Its error bars assume that the gap hides nothing sharp"
    if posterior.inflation.max() > _LIVELY:
        note += ", but it lies where the flow is liveliest: do not trust the pressure in or near it"
        return [(note, "serious")]
    return [(note, "caution")]
