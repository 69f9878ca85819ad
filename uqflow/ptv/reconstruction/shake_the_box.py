"""Shake-The-Box (Schanz, Gesemann and Schröder 2016) on a run of successive frames.

Each track predicts where its particle is in the next frame. The predictions are fitted to the
images, and IPR then has only the residual to explain. Ghosts do not follow the flow, so they get no
prediction. A prediction is only the start of a fit: positions and uncertainties rest on the images.

The run is swept forwards and backwards, which mends its first frames, for as long as that helps.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from uqflow.ptv.arrays import Floats, Integers, diagonal, sum_by, tree_of
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.imaging.spots import TYPICAL
from uqflow.ptv.linking.links import NO_LINKS, Links, forecast, link, spacing_of
from uqflow.ptv.linking.predictor import PREDICTORS
from uqflow.ptv.reconstruction.ipr import Start
from uqflow.ptv.reconstruction.particles import Rig
from uqflow.ptv.reconstruction.reconstructor import Reconstruction, Reconstructor
from uqflow.ptv.reconstruction.streaks import centres, hidden_streak, wholes

LONGEST_GAP = 2  # frames; a track bridges one that is missing
WORTH_A_VISIT = 0.005  # of the particles
ALREADY_THERE = 0.7  # px


@dataclass
class Run:
    """Successive frames, as far as they have been reconstructed and linked.

    ``frames`` maps a frame's number to its particles. ``links`` maps two frame numbers to the links
    from the first to the second; both directions are held. Neighbours are one frame apart, or two
    where the frame between was skipped.
    """

    frames: dict[int, Reconstruction] = field(default_factory=dict)
    links: dict[tuple[int, int], Links] = field(default_factory=dict)

    def neighbour(self, index: int, side: int) -> int | None:
        """The nearest usable frame before (``side`` −1) or after (1), if a track can reach it."""
        near = (index + side * gap for gap in range(1, LONGEST_GAP + 1))
        return next((k for k in near if k in self.frames and not self.frames[k].skipped), None)

    def steps(self, index: int, side: int) -> Floats:
        """Each particle's displacement per frame ``(n, 3)`` from its link on one side, or NaN."""
        here, other = self.frames[index].observed.position, self.neighbour(index, side)
        if other is None or (index, other) not in self.links:
            return np.full(here.shape, np.nan)
        there = self.frames[other].observed.position
        return self.links[index, other].steps(here, there) / (other - index)

    def motion(self, index: int) -> Floats:
        """Each particle's displacement per frame ``(n, 3)`` at the instant of that frame, or NaN.

        It is the mean of the `steps` on both sides. At the end of a track it is the last step,
        carried on by half of its change from the step before.
        """
        sides = before, after = self.steps(index, -1), self.steps(index, 1)
        motion = (before + after) / 2
        for side, steps in zip((-1, 1), sides, strict=True):
            if (other := self.neighbour(index, side)) is not None and (index, other) in self.links:
                links = self.links[index, other]
                links = links[np.isnan(motion[links.start, 0])]
                change = steps[links.start] - self.steps(other, side)[links.end]
                motion[links.start] = steps[links.start] + np.nan_to_num(change) / 2
        return motion

    def link_record(self, index: int, cameras: Cameras) -> tuple[Integers, Integers]:
        """On how many sides ``(n,)`` each particle is linked, and on how many it could be.

        It could be if there is a frame on that side, in which it would still be in the volume.
        """
        position, motion = self.frames[index].observed.position, self.motion(index)
        linked, possible = np.zeros((2, len(position)), np.int64)
        if (moving := np.isfinite(motion[:, 0])).any():
            motion[~moving] = motion[moving][tree_of(position[moving]).query(position[~moving])[1]]
        for side in (-1, 1):
            if (other := self.neighbour(index, side)) is not None:
                has_link = np.isfinite(self.steps(index, side)[:, 0])
                stays = cameras.contains(position + np.nan_to_num(motion) * (other - index))
                linked, possible = linked + has_link, possible + (has_link | stays)
        return linked, possible

    @property
    def link_count(self) -> int:
        return sum(map(len, self.links.values())) // 2


def shake_the_box(
    reconstructor: Reconstructor, indices: range, earlier: Run, reach: float | None, sweeps: range
) -> Run:
    """Reconstruct and link the frames ``indices``, beginning from what ``earlier`` has of them.

    ``reach`` is the longest step in metres, if given. The even ones of ``sweeps`` run forwards.
    The first visits every frame, and the others those that a neighbour's tracks do not reach.
    """
    run = Run(
        {k: frame for k, frame in earlier.frames.items() if k in indices},
        {ends: links for ends, links in earlier.links.items() if set(ends) <= set(indices)},
    )
    unstreaked: set[int] = set()
    for sweep, number in enumerate(sweeps):
        before, side = run.link_count, -1 if number % 2 else 1
        for index in indices[::side][min(sweep, 1) :]:
            if sweep and run.frames[index].skipped:
                continue
            start, steps, wanted = _start(reconstructor, run, index)
            if sweep and wanted <= WORTH_A_VISIT * len(steps) and index not in unstreaked:
                continue
            rig, known = reconstructor.rig, np.isfinite(steps[:, 0])
            unstreaked.discard(index)
            if rig.optics.exposure and start and known.sum() >= PREDICTORS:
                rig = replace(rig, motion=(tree_of(start.position[known]), steps[known]))
            elif rig.optics.exposure:
                unstreaked.add(index)
            run.frames[index] = replace(reconstructor, rig=rig)(index, run.frames.get(index), start)
            relink(run, index, side, reach, rig.cameras.pixel_size)
        if sweep and run.link_count <= (1 + WORTH_A_VISIT) * before:
            break
    return run


def relink(run: Run, index: int, side: int, reach: float | None, pixel_size: float) -> None:
    """Link frame ``index`` of ``run`` to both its neighbours afresh, and store the links both ways.

    Linking goes in the direction ``side`` (1 or −1) of the sweep, so that each particle's last step
    predicts its next. ``reach`` is the longest step per frame and ``pixel_size`` the length of a
    pixel, in metres.
    """
    run.links = {ends: links for ends, links in run.links.items() if index not in ends}
    if run.frames[index].skipped:
        return
    for first, second in (
        (run.neighbour(index, -side), index),
        (index, run.neighbour(index, side)),
    ):
        if first is None or second is None:
            continue
        start, end = run.frames[first].observed, run.frames[second].observed
        variance = np.min(diagonal(start.fit_covariance).sum(axis=-1), axis=1)
        run.links[first, second] = links = link(
            *(start.position, end.position, np.sqrt(variance) * pixel_size),
            reach and reach * abs(second - first),
            run.steps(first, -side) * (second - first),
        )
        run.links[second, first] = links.reversed()


def _start(reconstructor: Reconstructor, run: Run, index: int) -> tuple[Start | None, Floats, int]:
    """The particles to begin a frame with, their steps, and how many are new in the volume.

    They are the frame's own from an earlier visit, and the predictions from both neighbours that
    have no partner here. Where most own particles are linked the rest are left out, being mostly
    ghosts; IPR finds the real ones again.
    """
    rig, parts, wanted = reconstructor.rig, [], 0
    if index in run.frames and not run.frames[index].skipped:
        own, steps = run.frames[index].start(rig), run.motion(index)
        own, steps = _joined(rig, own._replace(tracked=np.isfinite(steps[:, 0])), steps)
        kept = own.tracked | (2 * own.tracked.sum() < len(steps))
        parts.append(tuple(part[kept] for part in (*own, steps)))
    for side in (-1, 1):
        if (other := run.neighbour(index, side)) is None:
            continue
        theirs = run.frames[other].start(rig)
        steps, history = _expected_steps(run, other, index)
        position = theirs.position + steps * (index - other)
        new = rig.lights(position)
        new[run.links.get((other, index), NO_LINKS).start] = False
        if parts:
            tree = tree_of(np.concatenate([part[0] for part in parts]))
            new[new] = tree.query(position[new])[0] > ALREADY_THERE * rig.cameras.pixel_size
        parts.append(
            (position[new], theirs.light[new], theirs.growth[new], history[new], steps[new])
        )
        wanted += int(rig.cameras.contains(position[new], -1.0).sum())
    if not sum(len(part[0]) for part in parts):
        return None, np.empty((0, 3)), 0
    *start, steps = (np.concatenate(each) for each in zip(*parts, strict=True))
    # Neighbours in space are neighbours in the images, and so in memory.
    order = np.lexsort(np.floor(start[0] / (32 * rig.cameras.pixel_size)).T)
    return Start(*(part[order] for part in start)), steps[order], wanted


def _joined(rig: Rig, start: Start, steps: Floats) -> tuple[Start, Floats]:
    """Make one particle of the pieces of each streak, with a step as long as their span implies."""
    if not (exposure := rig.optics.exposure):
        return start, steps
    share = np.mean(start.light / rig.spots(start.position)[..., TYPICAL], axis=1)
    whole = wholes(start.position, share, exposure * steps, rig.cameras.pixel_size)
    hidden = hidden_streak(whole, start.position, share) / exposure**2
    position, steps = centres(whole, start.position, share), centres(whole, steps, share)
    steps *= np.sqrt(1 + hidden / (np.sum(steps**2, axis=1) + 1e-30))[:, None]
    light, tracked = sum_by(whole, start.light, len(steps)), np.bincount(whole, start.tracked) > 0
    growth = centres(whole, start.growth[:, None], share)[:, 0]
    return Start(position, light, growth, tracked), steps


def _expected_steps(run: Run, source: int, target: int) -> tuple[Floats, np.ndarray]:
    """The step per frame ``(n, 3)`` of a frame's particles towards another; which have a track."""
    side, position = int(np.sign(target - source)), run.frames[source].observed.position
    behind, ahead = run.steps(source, -side), run.steps(source, side)
    history = np.isfinite(behind[:, 0])
    if np.isfinite(ahead[:, 0]).sum() >= PREDICTORS:
        rows = np.flatnonzero(np.isnan(ahead[:, 0]))
        ahead[rows] = forecast(position, rows, ahead, behind, spacing_of(position))[0]
        return ahead, history
    if (earlier := run.neighbour(source, -side)) is not None and history.any():
        links = run.links[source, earlier]
        change = behind[links.start] - run.steps(earlier, -side)[links.end]
        behind[links.start] += np.nan_to_num(change)
        # A particle without a track takes the step of the nearest one with a track.
        behind[~history] = behind[history][tree_of(position[history]).query(position[~history])[1]]
    return behind, history
