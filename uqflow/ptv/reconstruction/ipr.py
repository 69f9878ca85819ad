"""Iterative particle reconstruction (Wieneke 2013).

Each round matches the spots of the residual images, adds the matches as particles, refines all
that they disturb, and removes those that fade.
"""

import numpy as np

from uqflow.ptv.arrays import Booleans, Floats, tree_of
from uqflow.ptv.imaging.detection import FAINT, find_spots
from uqflow.ptv.imaging.frames import Frame
from uqflow.ptv.imaging.spots import LIGHT
from uqflow.ptv.reconstruction.close_pairs import merge_needless, split_stretched
from uqflow.ptv.reconstruction.matching import MARGIN, Search, camera_orders, candidates, exclusive
from uqflow.ptv.reconstruction.particles import (
    Particles,
    Rig,
    place,
    refine,
    relative_light,
    relight,
    remove,
    touching,
)

SAME_PARTICLE = 0.35  # px
FINAL_SWEEPS = 12
# Where spots are not Gaussian or belong to no particle, ghosts come and go for ever. So the search
# also ends when this many rounds lower the misfit by less than this share.
PATIENCE, LEAST_PROGRESS = 4, 0.01


def reconstruct(
    rig: Rig, frame: Frame, rounds: int, start: tuple[Floats, Floats] | None = None
) -> tuple[Particles, bool]:
    """Explain the frame by particles, leaving the rest in its residual.

    ``start`` holds the positions and light of particles to begin with. Also returns
    whether the search ended by itself within that many ``rounds``.
    """
    count = len(rig.cameras)
    if start is None:
        particles, stage = place(rig, frame, np.empty((0, 3)), np.empty((0, count))), 0
    else:
        particles, stage = place(rig, frame, *start), 1
        particles = settle(rig, frame, particles, np.ones(len(particles), bool), 4)
    orders, idle, last, misfit = camera_orders(rig.cameras), 0, 2, np.inf
    for round_ in range(rounds):
        before = particles.position.copy()
        search = _search(rig, orders[round_ % len(orders)], stage)
        particles = add_round(rig, frame, particles, search, stage)
        if round_ % 2 == 0:
            frame.level_background()
        gain = _newcomers(rig, before, particles.position) / max(len(particles), 1)
        idle = idle + 1 if gain < 0.001 and stage == last else 0
        converged = idle == 2 or (stage == last and gain < 0.0003)
        if not converged and (round_ + 1) % PATIENCE == 0:
            earlier, misfit = misfit, float(np.sum(frame.weight * frame.residual**2, dtype=float))
            converged = misfit > (1 - LEAST_PROGRESS) * earlier
        if converged:
            break
        if gain < (0.3, 0.06, 0)[stage] or (stage == 0 and round_ >= 1):
            stage += 1
    return _polish(rig, frame, particles), converged


def _polish(rig: Rig, frame: Frame, particles: Particles) -> Particles:
    """Settle every particle, and decide which of the closest are one and which are two."""
    particles = settle(rig, frame, particles, np.ones(len(particles), bool), FINAL_SWEEPS)
    for decide in (merge_needless, split_stretched, merge_needless):
        rest, new = decide(rig, frame, particles)
        awake = np.concatenate([touching(rig, rest, new), np.ones(len(new), bool)])
        particles = settle(rig, frame, rest + new, awake, FINAL_SWEEPS)
    refine(rig, frame, particles, FINAL_SWEEPS, np.ones(len(particles), bool))
    return particles


def _search(rig: Rig, order: tuple[int, ...], stage: int) -> Search:
    """Begin with the surest matches. Later, a spot may lie hidden under another particle's."""
    fewest = min(len(order), 3) if stage < 2 else max(2, len(order) - 2)
    return Search(order, rig.tolerance * (0.65, 0.85, 1.0)[stage], fewest, absences=stage)


def add_round(
    rig: Rig,
    frame: Frame,
    particles: Particles,
    search: Search,
    stage: int,
) -> Particles:
    """Add the particles that the residual suggests, after those given."""
    if stage and len(particles):
        particles = remove(frame, particles, _suspects(rig, particles))
    awake = _release_light(rig, frame, particles)
    spots = []
    for camera, residual in enumerate(frame.residual):
        kept = residual.copy()
        spots.append(find_spots(frame, camera, rig.optics, rig.threshold, 2))
        residual[...] = kept
    matches = candidates(rig.cameras, spots, frame.visible, search, rig.brightness)
    matches = matches[exclusive(matches)]
    dimmest = np.full(len(matches), np.inf)
    for own, rows, typical in zip(spots, matches.members.T, rig.optics.light, strict=True):
        dimmest[rows >= 0] = np.minimum(dimmest[rows >= 0], own[rows[rows >= 0], LIGHT] / typical)
    fresh = place(rig, frame, matches.position, 0.8 * dimmest[:, None] * rig.optics.light)
    awake = np.concatenate([awake | touching(rig, particles, fresh), np.ones(len(fresh), bool)])
    return settle(rig, frame, particles + fresh, awake, 4)


def settle(rig: Rig, frame: Frame, particles: Particles, awake: Booleans, sweeps: int) -> Particles:
    """Refine, and remove the ghosts, in two halves."""
    for _ in range(2):
        if not awake.any():
            break
        significance = refine(rig, frame, particles, sweeps // 2, awake)
        ghosts = _ghosts(rig, particles, significance)
        awake = (awake | touching(rig, particles, particles[ghosts]))[~ghosts]
        particles = remove(frame, particles, ghosts)
    return particles


def _shares(rig: Rig, particles: Particles) -> Floats:
    """The light of each particle's spots over the typical ``(n, N)``, in rising order."""
    shares = np.where(particles.seen, particles.spots[..., LIGHT] / rig.optics.light, np.inf)
    return np.sort(shares, axis=1)


def _ghosts(rig: Rig, particles: Particles, significance: Floats) -> Booleans:
    """A ghost borrows its light from others, so it fades, in one camera if not in all."""
    mean, dimmest = relative_light(rig, particles), _shares(rig, particles)[:, 0]
    uneven = min(0.3, np.exp(-4 * rig.optics.light_spread))
    ghosts = (mean < 1.5 * FAINT) | (dimmest < np.maximum(FAINT / 2, uneven * mean))
    ghosts |= np.sum(significance > 0.7 * rig.threshold, axis=1, where=particles.seen) < 2
    ghosts |= ~rig.cameras.contains(particles.position, 2 * MARGIN)
    moved = np.flatnonzero(np.isfinite(significance[:, 0]))
    reach = SAME_PARTICLE * rig.cameras.pixel_size
    one, other = moved[
        tree_of(particles.position[moved]).query_pairs(reach, output_type="ndarray")
    ].T
    ghosts[np.where(mean[one] < mean[other], one, other)] = True
    return ghosts


def _suspects(rig: Rig, particles: Particles) -> Booleans:
    """Dim particles that overlap others in every camera. The real ones are found again."""
    mean = relative_light(rig, particles)
    suspects = mean < 0.55
    if suspects.any():
        pixels = particles.spots[..., :2]
        alone = np.zeros(suspects.sum(), int)
        for camera, sigma in enumerate(rig.optics.typical_sigma.mean(axis=1)):
            tree = tree_of(pixels[:, camera])
            distance = tree.query(pixels[suspects, camera], k=[2])[0][:, 0]
            alone += (distance > 2.5 * sigma) & particles.seen[suspects, camera]
        suspects[suspects] = alone < 2
    return suspects


def _release_light(rig: Rig, frame: Frame, particles: Particles) -> Booleans:
    """Dim spots that outshine their particle's others, since they may hide a missing particle."""
    shares = _shares(rig, particles)
    level = shares[:, 1 if len(rig.cameras) > 2 else 0, None] * rig.optics.light
    light = particles.spots[..., LIGHT]
    swollen = np.any(light > level * (1.1 + rig.optics.light_spread), axis=1)
    relight(frame, particles, swollen, np.minimum(light, 1.1 * level))
    return swollen


def _newcomers(rig: Rig, before: Floats, after: Floats) -> int:
    """How many particles lie where none was before."""
    reach = 0.5 * rig.cameras.pixel_size
    tree = tree_of(before)
    return int(np.isinf(tree.query(after, distance_upper_bound=reach)[0]).sum())
