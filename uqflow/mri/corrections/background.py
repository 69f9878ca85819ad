"""The phase that eddy currents leave in static tissue and flowing fluid alike.

It is removed as the user asks: not at all, as a polynomial, or as the smooth field that the tissue
supports. In every case the tissue also says what is left, and how well that is known.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.special import chdtrc

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.mri.corrections.average import TimeAverage
from uqflow.mri.corrections.smooth_field import Lattice, Prediction, Regression
from uqflow.mri.corrections.static_tissue import Tissue, find_tissue
from uqflow.mri.flow.components import wrap
from uqflow.mri.flow.correlation import Correlation
from uqflow.mri.flow.masks import marked_flow, outside_the_flow
from uqflow.mri.flow.regions import Warnings
from uqflow.mri.measurement import Measurement

Order = int | Literal["auto"] | None
_CHANCE = 1e-3
"""An offset counts as seen if chance gives one so clear less often than this."""
_LIKELY = 2.5
"""From these odds on, a faint offset is in the budgets, weighted by its probability."""
_USUAL_OFFSET = 0.25
"""In radians, which is 8% of venc. A larger phase outside the mask may well be flow."""


@dataclass(frozen=True)
class Background:
    """One slice's background phase, as the values ``(component, node)`` of a lattice, in radians.

    Attributes
    ----------
    removed : what is taken off every frame; None if nothing is.
    offset : what is expected to be left after that.
    error : ``(component, node, k)``. Times k independent unit normal numbers, it is the error of
        that expectation, which all frames share.
    tissue : the static tissue; None if none was found.
    estimator : ``(node, block)``. Each frame's own polynomial is this times the tissue's sums, so
        that a background that changes over the frames is followed. None without a fit.
    noise : ``(component, node, term)``, like ``error``, for the noise of one frame's polynomial.
    roughness : ``(component,)``. Where the tissue's blocks clearly scatter about the smooth field
        by more than their noise, the ratio of the two variances; 0 otherwise.
    omitted : what no uncertainty covers.
    """

    lattice: Lattice
    removed: Array | None = None
    offset: Array | None = None
    error: Array | None = None
    tissue: Tissue | None = None
    estimator: Array | None = None
    noise: Array | None = None
    roughness: Array | None = None
    omitted: tuple[str, ...] = ()
    warnings: Warnings = ()

    @cached_property
    def _removed_map(self) -> Array | None:
        return None if self.removed is None else self.lattice.field(self.removed)

    @cached_property
    def offset_map(self) -> Array | None:
        """``offset`` at the pixels, ``(component, z, y, x)``."""
        return None if self.offset is None else self.lattice.field(self.offset)

    @cached_property
    def noise_map(self) -> Array | None:
        """The variance ``(component, z, y, x)`` that the fit's noise adds to each frame."""
        return None if self.noise is None else self._variance(self.noise)

    @cached_property
    def error_map(self) -> Array | None:
        """The mean squared background phase that is left, ``(component, z, y, x)``."""
        if self.error is None:
            return None
        return self._variance(self.error) + (0 if self.offset_map is None else self.offset_map**2)

    def _variance(self, factors: Array) -> Array:
        return np.array([self.lattice.variance(modes @ modes.T) for modes in factors])

    def roughness_of_frame(self, phase: Array) -> Array | None:
        """Like ``roughness``, for one frame's corrected ``phase`` ``(component, z, y, x)``.

        It is the mean square of the blocks' sums, whose unit is still the noise of the mean over
        all frames. Ghosts of a pulsing vessel raise it in some frames only.
        """
        if (tissue := self.tissue) is None:
            return None
        left = phase if self.offset_map is None else phase - self.offset_map
        sums = tissue.sums(wrap(left.reshape(len(left), -1)[:, tissue.pixels]))
        squares = np.mean(sums**2, axis=0)
        chance = chdtrc(len(sums), len(sums) * squares / tissue.frames)
        return squares * (chance < _CHANCE)

    def scatter(self, roughness: Array | None, pixels: Array, weights: Array) -> Array:
        """The variance ``(component,)`` in rad² of a region's mean phase, were it to scatter as
        static tissue of this ``roughness`` does; 0 where noise explains the tissue's scatter.

        Ghosts, motion, or a reference scan that all frames share show in the tissue, and are in
        the vessel too. The region has these flat ``pixels``, with ``weights`` of sum 1.
        """
        if self.tissue is None or roughness is None:
            return np.zeros(1)
        return roughness * (weights**2 @ self.tissue.variance.flat[pixels])

    def of_frame(self, phase: Array) -> Array | None:
        """The background ``(component, z, y, x)`` to take off a frame's ``phase``, in radians.

        It is the part that all frames share, plus the polynomial that this frame's static tissue
        still shows after that. None if nothing is removed.
        """
        shared = self._removed_map
        if shared is None or self.estimator is None or self.tissue is None:
            return shared
        left = wrap((phase - shared).reshape(len(phase), -1)[:, self.tissue.pixels])
        return shared + self.lattice.field((self.estimator @ self.tissue.sums(left)).T)


def _lattice(scan: Measurement) -> Lattice:
    edges = np.zeros(3)
    edges[3 - len(scan.image_shape) :] = scan.pixel_size or 1.0
    return Lattice.of(scan.volume, edges)


def flow_off_background(
    scan: Measurement, average: TimeAverage, correlation: Correlation
) -> Background:
    """The background of a scan without flow, from the ``average`` of its frames.

    All signal is static there, the vessel's too. The smooth field through it becomes ``removed``,
    and that field's covariance, from noise and from what the model may miss, becomes ``error``.
    ``correlation`` is that of the scan's noise.
    """
    lattice = _lattice(scan)
    tissue = find_tissue(average, np.ones(scan.volume, bool), lattice, correlation)
    if tissue is None or not tissue.determines(lattice.polynomials(1)):
        raise InputError(
            "The flow-off scan has too little signal with a smooth, steady phase; check that it is "
            "the right file, and that the flow had stopped."
        )
    regression = Regression(lattice, tissue.design, lattice.polynomials(1))
    found = [regression.predict(component) for component in tissue.data.T]
    removed = np.array([each.polynomial + each.remainder for each in found])
    error = _factors([each.covariance + _fit_covariance(regression, each) for each in found])
    return Background(lattice, removed, error=error)


def fit_background(
    scan: Measurement,
    slice_: int,
    frames: range,
    average: TimeAverage,
    correlation: Correlation,
    order: Order,
    flow_off: Background | None = None,
) -> Background:
    """The background of one slice, from the ``average`` of its ``frames``.

    The static tissue's phase is modelled as a polynomial, plus a smooth random remainder, plus
    noise with this ``correlation``. ``order`` says what is removed: the polynomial of that order,
    both parts for ``"auto"``, or nothing for None. What the tissue shows and is not removed comes
    back as the ``offset``, and the remainder's posterior covariance as the ``error``. ``flow_off``
    is removed first, and the static tissue then shows what has drifted since.
    """
    lattice, marked = _lattice(scan), marked_flow(scan, slice_, frames)
    start = flow_off or Background(lattice)
    tissue = None
    if order is not None or marked.any() or scan.static is not None:
        tissue = find_tissue(average, outside_the_flow(scan, slice_, frames), lattice, correlation)
    orders = [order] if isinstance(order, int) else [1, 0]
    usable = [n for n in orders if tissue and tissue.determines(lattice.polynomials(n))]
    if tissue is None or not usable:
        if order is None:
            return flow_off or _unknown(lattice)
        lower = "lower the order, " * (order not in (0, "auto"))
        raise InputError(
            f"{len(tissue.pixels) if tissue else 0} static pixels with signal are too few for "
            f"--background-order {order}; {lower}mark more material in 'static', give a --flow-off "
            "scan, or leave the flag out."
        )
    before = np.zeros((scan.components, len(lattice.nodes))) if flow_off is None else start.removed
    assert before is not None
    regression = Regression(lattice, tissue.design, lattice.polynomials(usable[0]))
    data = tissue.data - tissue.design @ before.T
    found = [regression.predict(component) for component in data.T]
    whole = np.array([each.polynomial + each.remainder for each in found])
    roughness = np.array([each.noise_factor * each.is_rough for each in found])
    doubtful = scan.static is None and _may_be_flow(
        average, tissue, marked, lattice, before + whole
    )
    if order is None:
        if doubtful:
            return flow_off or replace(_unknown(lattice), warnings=((_MAY_BE_FLOW, "caution"),))
        start = replace(start, tissue=tissue, roughness=roughness)
        # Undersampling leaves faint patterns of its own, and those have their own budget line.
        least_odds = _LIKELY if average.sampled_share == 1 else 1 / _CHANCE
        return _uncorrected(start, regression, found, data, least_odds)
    if doubtful and not marked.any():
        raise InputError(
            "--background-order cannot tell what is static here; add a 'static' or a 'mask' "
            "dataset, or give a --seed-point."
        )
    polynomials = np.array([each.polynomial for each in found])
    errors = _factors([each.covariance for each in found])
    background = Background(
        lattice,
        removed=before + (whole if order == "auto" else polynomials),
        offset=None if order == "auto" else whole - polynomials,
        error=errors if start.error is None else np.concatenate([errors, start.error], axis=2),
        tissue=tissue,
        estimator=regression.terms @ regression.estimator,
        noise=_factors([tissue.frames * _fit_covariance(regression, each) for each in found]),
        roughness=roughness,
        warnings=((_MAY_BE_FLOW, "caution"),) if doubtful else (),
    )
    return _with_misfit_warning(background, found, marked)


_MAY_BE_FLOW = (
    "The phase outside the mask may be flow or a background phase. If it is static tissue, mark it "
    "in 'static'; if it flows, add it to 'fluid'."
)


def _unknown(lattice: Lattice) -> Background:
    omitted = (
        "background phase from eddy currents, since no static tissue is known (give a --flow-off "
        "scan, or type_b.velocity_offset in the config)"
    )
    return Background(lattice, omitted=(omitted,))


def _fit_covariance(regression: Regression, found: Prediction) -> Array:
    """That of the polynomial's values at the nodes, from the noise of the blocks."""
    gain = regression.terms @ regression.estimator
    return found.noise_factor * gain @ gain.T


def _factors(covariances: list[Array]) -> Array:
    """F ``(component, node, k)`` with F Fᵀ equal to each covariance, but for negligible parts."""
    values, vectors = np.linalg.eigh(np.array(covariances))
    needed = (values > 1e-7 * values[:, -1:]).any(axis=0)
    return (vectors * np.sqrt(np.maximum(values, 0))[:, None])[:, :, needed]


def _may_be_flow(
    average: TimeAverage, tissue: Tissue, marked: Array, lattice: Lattice, nodes: Array
) -> bool:
    """Whether the tissue that was found may as well be steadily moving fluid.

    A large phase is taken for background if the tissue surrounds the marked flow, and that flow
    is not just a smooth continuation of it. A small one always is in 2-D. In a volume the vessel
    runs on beyond its marked planes, so there a small phase must not continue the flow either.
    """
    phase = average.phase.reshape(len(nodes), -1)
    small = np.median(np.abs(phase[:, tissue.pixels]), axis=1).max() < _USUAL_OFFSET
    if not marked.any() or (small and marked.shape[0] == 1):
        return not small
    centre = np.argwhere(marked).mean(axis=0)
    beyond = np.mean(np.transpose(np.unravel_index(tissue.pixels, marked.shape)) > centre, axis=0)
    surrounded = np.count_nonzero((beyond > 0.05) & (beyond < 0.95)) >= 2
    in_vessel = phase[:, marked.ravel()]
    pulsation = (average.scatter - average.variance)[:, marked].mean()
    left = np.mean(wrap(in_vessel - lattice.field(nodes)[:, marked]) ** 2) + max(pulsation, 0)
    continues = bool(left < 0.1 * np.mean(in_vessel**2))
    return continues or not (small or surrounded)


def _uncorrected(
    start: Background,
    regression: Regression,
    found: list[Prediction],
    data: Array,
    least_odds: float,
) -> Background:
    """The background where no fit is asked for, so that nothing is removed beyond ``start``'s.

    ``data`` ``(block, component)`` are the tissue's phases in noise stds, and ``found`` each
    component's prediction from them. An offset counts as seen if the polynomial's χ² or the
    remainder's evidence is beyond chance. It then goes into the budgets, with a warning. A fainter
    one goes in from the ``least_odds`` on, since it can still be several times the flow rate's
    noise.
    """
    fitted = regression.design @ np.array([each.polynomial for each in found]).T
    squares = np.sum(fitted**2, axis=0) / [each.noise_factor for each in found]
    chance = chdtrc(regression.terms.shape[1], squares)
    seen = (chance < _CHANCE) | (np.array([each.evidence for each in found]) > -np.log(_CHANCE))
    if not seen.any():
        # Without a free polynomial, the model weighs a faint field against none at all.
        regression = Regression(start.lattice, regression.design, regression.terms[:, :0])
        found = [regression.predict(component) for component in data.T]
        odds = np.exp(np.minimum([each.evidence for each in found], 50))
        if odds.max() < least_odds * len(found):
            omitted = "a background phase too small for the static tissue to show"
            return replace(start, omitted=(omitted,) * (start.removed is None))
        seen = odds > 1 / _CHANCE
    error = _factors([each.covariance + _fit_covariance(regression, each) for each in found])
    if start.error is not None:
        error = np.concatenate([error, start.error], axis=2)
    warning = (
        "Static tissue shows a background phase that was not removed. It is in the budgets and "
        "widens the intervals; remove it with --background-order auto."
    )
    offset = np.array([each.polynomial + each.remainder for each in found])
    warnings: Warnings = ((warning, "note"),) if seen.any() else ()
    return replace(start, offset=offset, error=error, warnings=warnings)


def _with_misfit_warning(fit: Background, found: list[Prediction], marked: Array) -> Background:
    """A polynomial that clearly misses the tissue is pointed out, if that matters to the flow."""
    if fit.offset_map is None or fit.error_map is None:
        return fit
    where = marked if marked.any() else ~marked
    dominates = np.mean(fit.offset_map[:, where] ** 2) > 0.75 * np.mean(fit.error_map[:, where])
    if not (dominates and max(each.evidence for each in found) > -np.log(_CHANCE)):
        return fit
    warning = (
        "The static tissue departs from the fitted polynomial by more than its noise. The budgets "
        "hold what is left; --background-order auto removes it."
    )
    return replace(fit, warnings=(*fit.warnings, (warning, "note")))
