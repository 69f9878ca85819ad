"""A result of ``ptv-uq`` as the input of ``piv-pressure``."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.fields.origin import Origin
from uqflow.fields.tracks.table import Tracks
from uqflow.formats.chain.origin import Term, origin_of
from uqflow.uncertainty.source import Source


def tracks_of(result: Result) -> Tracks:
    """The tracks of the open ``result``, with the random part of their positions' covariance.

    Particles that are probably ghosts are left out, and tracks are cut at links that are probably
    wrong. The fit deals with those that remain.
    """
    if "vectors/start" not in result or not result.lazy("vectors/start").shape[0]:
        raise InputError("it has no velocities, for no particles were linked; see its warnings.")
    position, covariance = result["particles/position"], result["particles/position_cov"]
    if "particles/position_noise_std" in result:
        share = result["particles/position_noise_std"] / result["particles/position_std"]
        covariance = covariance * share[:, :, None] * share[:, None]
    sound = np.isfinite(covariance).all(axis=(1, 2)) & np.isfinite(position).all(axis=1)
    if "particles/ghost_probability" in result:
        sound &= ~(result["particles/ghost_probability"] > 0.5)
    return Tracks(
        frame=result["particles/frame"][sound],
        track=_cut_tracks(result)[sound],
        position=position[sound],
        covariance=covariance[sound],
        dt=result.findings["dt"],
        origin=_origin(result),
    )


def _cut_tracks(result: Result) -> Array:
    """New track numbers ``(particle,)``, which change at each link that is probably wrong."""
    track, frame = result["particles/track"], result["particles/frame"]
    if "vectors/wrong_link_probability" not in result:
        return track
    order = np.lexsort((frame, track))
    start, end = order[:-1], order[1:]
    wrong = result["vectors/start"][result["vectors/wrong_link_probability"] > 0.5]
    kept = (track[start] == track[end]) & (track[start] >= 0) & ~np.isin(start, wrong)
    links = sparse.coo_array((np.ones(kept.sum()), (start[kept], end[kept])), (len(track),) * 2)
    return np.asarray(connected_components(links, directed=False)[1])


def _origin(result: Result) -> Origin:
    """The calibration's error is a smooth distortion, which stretches all steps in a region alike.
    Its size is its part of the velocities' variance, over their mean square."""
    findings = result.findings
    terms: dict[str, Term] = {
        "dt": ("Time step", "time", findings["dt"], "s"),
        "target_scale": ("Target scale", "length", 1.0, "1"),
    }
    velocity, std = result["vectors/velocity"], result["vectors/velocity_std"]
    known = np.isfinite(std).all(axis=1)
    scales = []
    if (share := findings.get("velocity_variance_shares", {}).get("calibration", 0)) > 0:
        stretch = float(np.sqrt(share * np.sum(std[known] ** 2) / np.sum(velocity[known] ** 2)))
        source = Source("calibration", "Camera calibration", input_std=stretch, input_unit="1")
        scales.append(("length", source))
    return origin_of(result, terms, [], tuple(scales))
