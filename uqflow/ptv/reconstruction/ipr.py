"""Iterative particle reconstruction (Wieneke 2013).

Each round matches the spots of the residual images, adds the matches as particles, refines all
that they disturb, and removes those that fade.
"""

from typing import NamedTuple

import numpy as np

from uqflow.ptv.arrays import Booleans, Floats, tree_of
from uqflow.ptv.imaging.detection import find_spots
from uqflow.ptv.imaging.frames import FrameImages, chi_squared
from uqflow.ptv.imaging.spots import LIGHT, SPOT_LENGTH, TYPICAL, paint_all
from uqflow.ptv.reconstruction.close_pairs import merge_needless, reshare_light, split_stretched
from uqflow.ptv.reconstruction.matching import Search, candidates, exclusive, sighted_orders
from uqflow.ptv.reconstruction.observations import Observations, observe_particles
from uqflow.ptv.reconstruction.particles import (
    Particles,
    Rig,
    growth_of,
    hide_shaded,
    place,
    refine,
    relative_light,
    relight,
    remove,
    touching,
)

SAME_PARTICLE = 0.35  # px
FINAL_SWEEPS = 10
LAST_STAGE = 2
FEW_NEEDLESS = 0.002  # of the particles; so few are not worth a second observation
TRACKED_GAIN = 0.015  # of the particles; a round that finds fewer new ones is idle
# Where spots are not Gaussian or belong to no particle, ghosts come and go for ever. So the search
# also ends when this many rounds lower the misfit by less than this share.
PATIENCE, LEAST_PROGRESS = 4, 0.03


class Start(NamedTuple):
    """Positions ``(n, 3)`` in metres, light ``(n, N)``, growth, and which a track predicted."""

    position: Floats
    light: Floats
    growth: Floats
    tracked: Booleans


def reconstruct(
    rig: Rig, frame: FrameImages, rounds: int, start: Start | None = None
) -> tuple[Particles, bool]:
    """Explain the frame by particles, leaving the rest in its residual.

    The search goes through three stages, from the surest matches to the least sure. ``start`` holds
    particles to begin with. If tracks predicted most of them, it ends sooner, since later frames
    and sweeps carry it on. Also returns whether it ended by itself within that many ``rounds``.
    """
    orders, sighted = sighted_orders(rig.cameras, frame.visible)
    if start is None:
        particles = place(rig, frame, np.empty((0, 3)), np.empty((0, len(rig.cameras))))
    else:
        particles = place(rig, frame, *start)
        particles = settle(rig, frame, particles, np.ones(len(particles), bool), 6)
    stage, idle, misfit = int(start is not None), 0, _misfit(frame)
    tracked = bool(2 * particles.tracked.sum() > len(particles))
    little, patience = (TRACKED_GAIN, PATIENCE // 2) if tracked else (0.001, PATIENCE)
    for round_ in range(rounds):
        before = particles.position.copy()
        search = _search(rig, orders[round_ % len(orders)], sighted, stage)
        particles, spare = add_round(rig, frame, particles, search, stage, crowded=not tracked)
        if round_ % 2 == 0:
            frame.level_background()
        gain = _newcomers(rig, before, particles.position) / max(len(particles), 1)
        idle = idle + 1 if gain < little and stage == LAST_STAGE else 0
        converged = idle == 2 or (idle == 1 and gain < little / 3)
        converged |= stage > 0 and spare < little * len(particles)
        if not converged and (round_ + 1) % patience == 0:
            earlier, misfit = misfit, _misfit(frame)
            converged = misfit > (1 - LEAST_PROGRESS) * earlier
        if converged:
            break
        if gain < (0.3, 0.06, 0)[stage] or (stage == 0 and round_ >= 1):
            stage += 1
    return _polish(rig, frame, particles), converged


def _misfit(frame: FrameImages) -> float:
    return sum(
        float(chi_squared(*both).sum()) for both in zip(frame.residual, frame.weight, strict=True)
    )


def _polish(rig: Rig, frame: FrameImages, particles: Particles) -> Particles:
    """Decide which of the closest particles are one and which are two, and settle them all."""
    particles = settle(rig, frame, particles, np.ones(len(particles), bool), FINAL_SWEEPS // 2)
    merges = [merge_needless] * (5 if rig.optics.sizes_differ else 2)
    for decide in (split_stretched, *merges, reshare_light, reshare_light):
        rest, new = decide(rig, frame, particles)
        awake = np.concatenate([touching(rig, rest, new), np.ones(len(new), bool)])
        particles = settle(rig, frame, rest + new, awake, FINAL_SWEEPS)
    refine(rig, frame, particles, FINAL_SWEEPS, np.ones(len(particles), bool))
    return particles


def _search(rig: Rig, order: tuple[int, ...], sighted: int, stage: int) -> Search:
    """Begin with the surest matches. Later, a spot may lie hidden under another particle's."""
    fewest = min(sighted, 3) if stage < 2 else max(2, sighted - 2)
    return Search(order, rig.tolerance * (0.65, 0.85, 1.0)[stage], fewest, absences=stage)


def add_round(
    rig: Rig,
    frame: FrameImages,
    particles: Particles,
    search: Search,
    stage: int,
    crowded: bool,
) -> tuple[Particles, float]:
    """One round of IPR: add the particles that the residual suggests, and settle all that they
    touch.

    Spots are fitted to the residual of ``frame``, matched by ``search``, and placed with the light
    of their dimmest spot. Overlapping spots are split only if the residual is ``crowded``. From
    ``stage`` 1 on, doubtful particles are first removed. Returns the particles, and how many spots
    found no match in the median camera.
    """
    if stage and len(particles):
        particles = remove(frame, particles, _suspects(rig, particles))
    awake = _release_light(rig, frame, particles)
    spots = []
    for camera, residual in enumerate(frame.residual):
        spots.append(find_spots(frame, camera, rig.optics, rig.threshold, 1 + crowded))
        paint_all(residual, spots[-1], 1.0)
    matches = candidates(rig.cameras, rig.lit, spots, frame.visible, search, rig.brightness)
    matches = matches[exclusive(matches)]
    members, seen = np.zeros((*matches.members.shape, SPOT_LENGTH)), matches.members >= 0
    for camera, rows in enumerate(matches.members.T):
        members[rows >= 0, camera] = spots[camera][rows[rows >= 0]]
    dimmest = np.min(members[..., LIGHT] / rig.optics.light, axis=1, where=seen, initial=np.inf)
    light = 0.8 * dimmest[:, None] * rig.optics.light
    fresh = place(rig, frame, matches.position, light, growth_of(rig, members, seen))
    awake = np.concatenate([awake | touching(rig, particles, fresh), np.ones(len(fresh), bool)])
    spare = np.median([len(own) for own in spots] - np.sum(matches.members >= 0, axis=0))
    return settle(rig, frame, particles + fresh, awake, 4), float(spare)


def settle(
    rig: Rig, frame: FrameImages, particles: Particles, awake: Booleans, sweeps: int
) -> Particles:
    """Refine the ``awake`` ``(n,)`` particles for ``sweeps``, and return those that are no ghosts.

    Ghosts are removed halfway and at the end. Their light goes back to the residual, and the
    particles whose spots they touched wake up to take it.
    """
    for _ in range(2):
        if not awake.any():
            break
        hide_shaded(rig, frame, particles, awake)
        significance = refine(rig, frame, particles, sweeps // 2, awake)
        ghosts = _ghosts(rig, particles, significance)
        awake = (awake | touching(rig, particles, particles[ghosts]))[~ghosts]
        particles = remove(frame, particles, ghosts)
    return particles


def _shares(particles: Particles) -> Floats:
    """The light of each particle's spots over the typical ``(n, N)``, in rising order."""
    shares = np.where(
        particles.seen, particles.spots[..., LIGHT] / particles.spots[..., TYPICAL], np.inf
    )
    return np.sort(shares, axis=1)


def _ghosts(rig: Rig, particles: Particles, significance: Floats) -> Booleans:
    """A ghost borrows its light from others, so it fades, in one camera if not in all."""
    mean, dimmest = relative_light(particles), _shares(particles)[:, 0]
    faint, uneven = rig.optics.faint, min(0.3, np.exp(-4 * rig.optics.light_spread))
    ghosts = (mean < 1.5 * faint) | (dimmest < np.maximum(faint / 2, uneven * mean))
    ghosts |= np.sum(significance > 0.7 * rig.threshold, axis=1, where=particles.seen) < 2
    ghosts |= ~rig.lights(particles.position)
    moved = np.flatnonzero(np.isfinite(significance[:, 0]))
    reach = SAME_PARTICLE * rig.cameras.pixel_size
    one, other = moved[
        tree_of(particles.position[moved]).query_pairs(reach, output_type="ndarray")
    ].T
    ghosts[np.where(mean[one] < mean[other], one, other)] = True
    return ghosts


def _suspects(rig: Rig, particles: Particles) -> Booleans:
    """Dim particles that overlap others in every camera. The real ones are found again."""
    mean = relative_light(particles)
    suspects = (mean < np.exp(-2 * rig.optics.brightness_spread)) & ~particles.tracked
    if suspects.any():
        pixels = particles.spots[..., :2]
        alone = np.zeros(suspects.sum(), int)
        for camera, sigma in enumerate(rig.optics.sigma):
            tree = tree_of(pixels[:, camera])
            distance = tree.query(pixels[suspects, camera], k=[2])[0][:, 0]
            alone += (distance > 2.5 * sigma) & particles.seen[suspects, camera]
        suspects[suspects] = alone < 2
    return suspects


def _release_light(rig: Rig, frame: FrameImages, particles: Particles) -> Booleans:
    """Dim spots that outshine their particle's others, since they may hide a missing particle."""
    shares = _shares(particles)
    level = shares[:, 1 if len(rig.cameras) > 2 else 0, None] * particles.spots[..., TYPICAL]
    light = particles.spots[..., LIGHT]
    swollen = np.any(light > level * (1.1 + rig.optics.light_spread), axis=1)
    relight(rig, frame, particles, swollen, np.minimum(light, 1.1 * level))
    return swollen


def _newcomers(rig: Rig, before: Floats, after: Floats) -> int:
    """How many particles lie where none was before."""
    reach = 0.5 * rig.cameras.pixel_size
    tree = tree_of(before)
    return int(np.isinf(tree.query(after, distance_upper_bound=reach)[0]).sum())


def observe_needed(rig: Rig, frame: FrameImages, particles: Particles) -> Observations:
    """Observe the particles, after removing those whose light their neighbours could take over.

    In dense images such particles fit the noise of a cluster, and tracks would keep them alive. Of
    two that could replace each other, only the less needed goes.
    """
    observed = observe_particles(rig, frame, particles)
    support = observed.support
    needless = support < 0.7 * rig.threshold
    if needless.sum() <= FEW_NEEDLESS * len(particles):
        return observed
    rows, reach = np.flatnonzero(needless), 3 * rig.optics.sigma.mean() * rig.cameras.pixel_size
    one, other = rows[tree_of(particles.position[rows]).query_pairs(reach, output_type="ndarray")].T
    needless[np.where(support[one] > support[other], one, other)] = False
    awake = touching(rig, particles, particles[needless])[~needless]
    particles = remove(frame, particles, needless)
    refine(rig, frame, particles, FINAL_SWEEPS, awake)
    refine(rig, frame, particles, FINAL_SWEEPS // 2, np.ones(len(particles), bool))
    return observe_particles(rig, frame, particles)
