"""Position, velocity and acceleration along a track, with the error of the fit itself.

Around a frame, a track is its Taylor parabola, plus a remainder, plus noise. The remainder is what
a random acceleration with a smooth spectrum adds beyond the parabola. The parabola is found by
generalised least squares, so far frames count as much as the remainder allows, and gaps and the
ends of tracks need no rule of their own. What the remainder leaves in the fit is its truncation.

Turbulence is intermittent, so no single spectrum suits all tracks. Each window of a track belongs
to one of a few classes, from calm to violent, with a probability that its own positions give. The
classes are tuned on the tracks' likelihood, as in TrackFit (Gesemann et al. 2016). Times are in
frames, and lengths in metres.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from uqflow.compute.kernels import kernel
from uqflow.fields.grid import Floats, Indices
from uqflow.uncertainty.excess import excess_variance

ABSENT = -1
ORDERS = 3  # position, velocity and acceleration
SHORTEST_REACH, LONGEST_REACH = 4, 10  # frames to either side
FREQUENCIES = np.geomspace(2e-3, 20, 48)  # rad per frame
# The classes divide the windows at these quantiles of roughness. One more is for rare events.
_QUANTILES = (0.3, 0.7, 0.9, 0.98)
CLASSES = len(_QUANTILES) + 2
_TIME_SCALES = np.geomspace(0.5, 128, 11)
_AMPLITUDES = 2.0 ** np.arange(-5, 4.1)  # over the measured RMS acceleration
_MOST_TUNED = 800  # windows
_ROWS_AT_ONCE, _LANES = 1024, 64


@dataclass(frozen=True)
class Windows:
    """Stretches of tracks, each around one particle and with three frames or more.

    Attributes
    ----------
    rows : ``(m, w)``, the track's particle at each of the ``offsets`` ``(w,)``, or `ABSENT`.
    position : ``(n, 3)``, of all particles.
    noise : independent errors of the positions: each a std ``(n, 3)``, and the correlation ρ of
        successive frames. Frames k apart are correlated by ρᵏ.
    """

    rows: Indices
    offsets: Indices
    position: Floats
    noise: list[tuple[Floats, float]]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: slice) -> "Windows":
        return replace(self, rows=self.rows[chosen])

    def gather(self, values: Floats) -> Floats:
        """Particles' ``values`` ``(n, 3)`` as ``(w, 3, m)``, with zeros where a track has none."""
        rows = self.rows.T
        return np.where((rows != ABSENT)[:, None], values[rows].transpose(0, 2, 1), 0.0)

    @property
    def path(self) -> Floats:
        """``(w, 3, m)``: the positions relative to each window's own particle."""
        path = self.gather(self.position)
        return np.asarray((path - path[self.offsets == 0]) * (self.rows.T != ABSENT)[:, None])


@dataclass(frozen=True)
class Roughness:
    """The classes of tracks.

    Attributes
    ----------
    shares : ``(class,)``, their prior probabilities.
    power : ``(class, frequency)``, the acceleration's variance at each of the `FREQUENCIES`.
    axes : ``(3,)``, a factor on that for x, y and z.
    reach : the frames to either side beyond which a track tells little more.
    """

    shares: Floats
    power: Floats
    axes: Floats
    reach: int

    def remainder(self, times: Floats | Indices) -> Floats:
        """The covariance ``(class, w, w)`` of a track less its Taylor parabola at time 0.

        An acceleration cos(ωt + φ) has the path −cos(ωt + φ) / ω², whose series starts with it.
        """
        angle = np.outer(times, FREQUENCIES)
        waves = np.hstack([angle**2 / 2 - 2 * np.sin(angle / 2) ** 2, np.sin(angle) - angle])
        return np.asarray((waves * np.tile(self.power / FREQUENCIES**4, 2)[:, None]) @ waves.T)

    @property
    def usual_power(self) -> Floats:
        """``(frequency,)``: the mean spectrum, without the class of rare events."""
        return np.asarray(self.shares[:-1] @ self.power[:-1])


@dataclass(frozen=True)
class Smoothed:
    """Fits of m windows. An order is position, velocity or acceleration, per frame.

    Attributes
    ----------
    gain : ``(m, order, axis, w)``, the weights of the window's positions in each estimate.
    probability : ``(m, class)``.
    """

    gain: Floats
    probability: Floats

    def value(self, windows: Windows) -> Floats:
        """The estimates ``(m, order, axis)``."""
        value = np.einsum("moaw,wam->moa", self.gain, windows.path)
        value[:, 0] += windows.position[windows.rows[:, np.flatnonzero(windows.offsets == 0)[0]]]
        return np.asarray(value)

    def chi_squared(self, windows: Windows) -> tuple[float, int]:
        """The sum of the parabolas' χ² against the noise alone, and its degrees of freedom."""
        seen, path = (windows.rows != ABSENT)[:, None], windows.path.T
        terms = np.einsum("moaw,maw->mao", self.gain, path)
        residual = (path - terms @ _parabola(windows.offsets.astype(float)).T) * seen
        covariance = np.eye(len(windows.offsets)) * ~seen[..., None]
        for std, correlation in windows.noise:
            own = windows.gather(std).T
            covariance = covariance + own[..., None] * own[..., None, :] * persistence(
                windows.offsets, correlation
            )
        weighted = np.linalg.solve(covariance, residual[..., None])[..., 0]
        return float(np.sum(residual * weighted)), 3 * int(seen.sum() - ORDERS * len(windows))

    def truncation(self, offsets: Indices, roughness: Roughness) -> Floats:
        """The variance ``(m, order, axis)`` gᵀRg that the remainder R leaves through the gain g."""
        count, width = len(self.gain), len(offsets)
        remainder = self.probability @ roughness.remainder(offsets).reshape(-1, width**2)
        gain = self.gain.reshape(count, 3 * ORDERS, width)
        variance = np.sum(gain @ remainder.reshape(count, width, width) * gain, axis=-1)
        return np.asarray(np.maximum(variance, 0).reshape(count, ORDERS, 3) * roughness.axes)


def window_rows(track: Indices, frame: Indices, centres: Indices, offsets: Indices) -> Indices:
    """``(centre, offset)``: the row of the same track that many frames away, or `ABSENT`.

    ``track`` and ``frame`` are ``(n,)``. A particle with a negative track is in none.
    """
    span = int(frame.max(initial=0)) + int(np.abs(offsets).max()) + 1
    key = np.where(track < 0, np.iinfo(np.int64).min // 2, track * span + frame)
    order = np.argsort(key, kind="stable")
    wanted = key[centres, None] + offsets
    found = order[np.minimum(np.searchsorted(key[order], wanted), len(key) - 1)]
    rows = np.where((key[found] == wanted) & (track[centres, None] >= 0), found, ABSENT)
    return np.where(offsets == 0, centres[:, None], rows)


def smooth(windows: Windows, roughness: Roughness, guard: float = 1.0) -> Smoothed:
    """Fit each window under every class, and average the gains by the classes' probabilities.

    Under a class with the remainder R, and the noise N, the gain is (XᵀC⁻¹X)⁻¹XᵀC⁻¹, with C = R + N
    and X = [1, t, t²/2]. Any mean of such gains is exact for a parabola. With a ``guard`` above 1,
    the gains are those for a remainder with that many times the variance.
    """
    gain = np.empty((len(windows), ORDERS, 3, len(windows.offsets)))
    probability = np.empty((len(windows), len(roughness.shares)))
    for part in _parts(len(windows)):
        likelihood, gains = _fit_classes(windows[part], roughness, with_gains=guard == 1)
        if guard != 1:
            guarded = replace(roughness, power=guard * roughness.power)
            gains = _fit_classes(windows[part], guarded, with_gains=True)[1]
        probability[part] = _posterior(likelihood.sum(axis=1).T, roughness.shares)
        gain[part] = np.einsum("km,kowam->owam", probability[part].T.copy(), gains).transpose(
            3, 0, 2, 1
        )
    return Smoothed(gain, probability)


def parabola_gain(windows: Windows) -> Floats:
    """The gain of a plain parabola, weighted by the noise alone, as `Smoothed.gain`."""
    return smooth(windows, Roughness(np.ones(1), 0 * FREQUENCIES[None], np.ones(3), 0)).gain


def tune(windows_of: Callable[[int], Windows]) -> Roughness:
    """The classes under which the tracks are most probable, and the reach that they call for.

    ``windows_of`` gives the windows that reach a number of frames to either side. If longer ones
    would be worth it, the classes are tuned again on those.
    """
    reach = SHORTEST_REACH
    while True:
        windows = sample_of(windows_of(reach))
        if not len(windows):
            return Roughness(np.ones(1), 0 * FREQUENCIES[None], np.ones(3), reach)
        roughness = _grouped(_likeliest(windows), len(windows))
        needed = _needed_reach(windows, roughness)
        if needed <= reach or not np.any(windows.rows[:, 0] != ABSENT):
            return replace(roughness, reach=reach)
        reach = needed


def sample_of(windows: Windows) -> Windows:
    """As many windows as tuning needs, evenly spread."""
    return windows[:: len(windows) // _MOST_TUNED + 1]


def log_likelihood(windows: Windows, roughness: Roughness) -> Floats:
    """Of each axis ``(3,)``, per window and but for a constant. It compares levels of noise."""
    each = _fit_classes(windows, roughness, with_gains=False)[0]
    return np.asarray(logsumexp(each, axis=0, b=roughness.shares[:, None, None]).mean(axis=-1))


def _likeliest(windows: Windows) -> Roughness:
    """A grid of amplitudes and time scales τ, with shares from expectation-maximisation.

    The spectra are Matérn's of order 5/2, in which τ is the RMS acceleration over the RMS jerk.
    What the tracks cannot tell stays as it starts: any amplitude, and τ near half the time in which
    the acceleration would turn the velocity over.
    """
    near = np.abs(windows.offsets) <= SHORTEST_REACH
    short = replace(windows, rows=windows.rows[:, near], offsets=windows.offsets[near])
    short = replace(short, rows=short.rows[np.sum(short.rows != ABSENT, axis=1) >= ORDERS])
    short = short if len(short) else windows
    gain = parabola_gain(short)
    _, velocity, acceleration = np.einsum("moaw,wam->oma", gain, short.path)
    noise = sum(
        np.einsum("maw,wam->ma", gain[:, 2] ** 2, short.gather(s) ** 2) for s, _ in short.noise
    )
    floor = np.median(noise, axis=0)
    size = np.sqrt(np.mean(_robust_rms(acceleration) ** 2 + floor))
    varying = excess_variance(_robust_rms(acceleration - np.median(acceleration, axis=0)), floor)
    axes = varying + floor.mean() + 0.1 * varying.mean()
    turnover = np.linalg.norm(_robust_rms(velocity - np.median(velocity, axis=0))) / 3**0.5 / size
    spectra = FREQUENCIES * (1 + (FREQUENCIES * _TIME_SCALES[:, None]) ** 2 / 3) ** -3.0
    power = (size * _AMPLITUDES[:, None, None]) ** 2 * spectra / spectra.sum(axis=1, keepdims=True)
    usual = np.clip(turnover / 2, _TIME_SCALES[1], _TIME_SCALES[-1])
    shares = np.tile(np.exp(-(np.log(_TIME_SCALES / usual) ** 2)), len(_AMPLITUDES))
    grid = Roughness(shares / shares.sum(), power.reshape(len(shares), -1), axes / axes.mean(), 0)
    likelihood = softmax(_fit_classes(windows, grid, with_gains=False)[0].sum(axis=1), axis=0)
    for _ in range(60):
        shares = shares * (likelihood @ (1 / (shares @ likelihood + 1e-300))) + 1e-12
    return replace(grid, shares=shares / shares.sum())


def _grouped(grid: Roughness, count: int) -> Roughness:
    """A few classes with the mean spectra of the ``grid``'s, which was tuned on ``count`` windows.

    The last is for what is rarer than one in ``count``, with ten times the power of any seen.
    """
    order = np.argsort(grid.remainder(np.array([2.0]))[:, 0, 0])
    group = np.searchsorted(_QUANTILES, np.cumsum(grid.shares[order]) - grid.shares[order] / 2)
    weights = (group == np.unique(group)[:, None]) * grid.shares[order]
    shares = weights.sum(axis=1)
    power = weights @ grid.power[order] / shares[:, None]
    shares = np.append(shares, 1 / count)
    return Roughness(shares / shares.sum(), np.vstack([power, 10 * power[-1]]), grid.axes, 0)


def _needed_reach(windows: Windows, roughness: Roughness) -> int:
    """The reach at which a usual acceleration's variance is within 50% of the least."""
    times = np.arange(-LONGEST_REACH, LONGEST_REACH + 1.0)
    own = windows.rows[:, windows.offsets == 0]
    usual = int(np.searchsorted(np.cumsum(roughness.shares), 0.5))
    covariance = roughness.remainder(times)[usual]
    for std, correlation in windows.noise:
        covariance = covariance + np.median(std[own]) ** 2 * persistence(times, correlation)
    covariance += 1e-12 * np.diag(np.diag(covariance))
    variances = []
    for reach in range(SHORTEST_REACH, LONGEST_REACH + 1):
        near = np.abs(times) <= reach
        design = _parabola(times[near])
        information = design.T @ np.linalg.solve(covariance[near][:, near], design)
        variances.append(np.linalg.inv(information)[2, 2])
    return SHORTEST_REACH + int(np.argmax(np.array(variances) <= 1.5 * variances[-1]))


def persistence(times: Floats | Indices, correlation: float) -> Floats:
    """The correlation ``(w, w)`` of a noise that has ``correlation`` between successive frames."""
    return np.asarray(float(correlation) ** np.abs(times[:, None] - times))


def _parabola(times: Floats) -> Floats:
    return np.column_stack([np.ones_like(times), times, times**2 / 2])


def _robust_rms(values: Floats) -> Floats:
    """The RMS of each column, without the few wild values that wrong links give."""
    size = np.abs(values)
    return np.sqrt(np.mean(np.minimum(size, 3 * np.percentile(size, 80, axis=0)) ** 2, axis=0))


def _posterior(likelihood: Floats, shares: Floats) -> Floats:
    return np.asarray(softmax(likelihood + np.log(shares), axis=-1))


def _parts(count: int) -> Iterator[slice]:
    return (slice(start, start + _ROWS_AT_ONCE) for start in range(0, count, _ROWS_AT_ONCE))


def _fit_classes(windows: Windows, roughness: Roughness, with_gains: bool) -> tuple[Floats, Floats]:
    """Log likelihoods ``(class, axis, m)``, and perhaps gains ``(class, order, w, axis, m)``."""
    times, count, classes = windows.offsets.astype(float), len(windows), len(roughness.shares)
    width, lanes = len(times), 3 * count
    likelihood = np.empty((classes, lanes))
    gains = np.empty((classes, ORDERS, width * with_gains, lanes))
    _eliminate(
        np.array([windows.gather(std).reshape(width, lanes) for std, _ in windows.noise]),
        np.array([persistence(times, correlation) for _, correlation in windows.noise]),
        np.ascontiguousarray(np.tile(windows.rows.T != ABSENT, 3), float),
        np.ascontiguousarray(windows.path).reshape(width, lanes),
        *(_parabola(times), roughness.remainder(times), roughness.power.sum(axis=1)),
        *(np.repeat(roughness.axes, count), likelihood, gains),
    )
    return likelihood.reshape(classes, 3, count), gains.reshape(*gains.shape[:3], 3, count)


@kernel
def _eliminate(
    std: Floats,
    correlation: Floats,
    seen: Floats,
    path: Floats,
    design: Floats,
    remainder: Floats,
    acceleration: Floats,
    factor: Floats,
    likelihood: Floats,
    gains: Floats,
) -> None:
    """Factor the bordered matrix [[C, X, y], [Xᵀ, 0, 0], [yᵀ, 0, 0]] = LDLᵀ of each class and lane.

    A lane is one axis of one window. Lanes are the last axis of every array, so that the compiler
    works on several at once. The pivots give the restricted likelihood of the path y: the product
    of all but the last is |C|·|XᵀC⁻¹X|, and the last is −χ². The fitted acceleration counts too, as
    a draw with the class's variance ``acceleration``. Back-substitution gives the gains.
    """
    width, total = path.shape
    last = width + ORDERS
    start, system = np.zeros((2, last + 1, last + 1, _LANES))
    weight, solution = np.zeros((width, _LANES)), np.zeros((last, _LANES))
    scale, ratio, product, logarithm = np.ones((4, _LANES))
    for first in range(0, total, _LANES):
        lanes = min(_LANES, total - first)
        scale[:lanes] = factor[first : first + lanes]
        for i in range(width):
            weight[i, :lanes] = seen[i, first : first + lanes]
            start[last, i, :lanes] = path[i, first : first + lanes]
            for j in range(i + 1):
                for lane in range(lanes):
                    start[i, j, lane] = (1 - weight[i, lane]) * (i == j)
                for source in range(len(std)):
                    one, other = std[source, i, first:], std[source, j, first:]
                    for lane in range(lanes):
                        start[i, j, lane] += correlation[source, i, j] * one[lane] * other[lane]
            for order in range(ORDERS):
                for lane in range(lanes):
                    start[width + order, i, lane] = design[i, order] * weight[i, lane]
        for k in range(len(remainder)):
            for i in range(last + 1):
                for j in range(i + 1):
                    # A smooth remainder is nearly singular, so its diagonal is raised a little.
                    extra = remainder[k, i, j] * (1 + 1e-12 * (i == j)) if i < width else 0.0
                    one, other = weight[min(i, width - 1)], weight[min(j, width - 1)]
                    for lane in range(_LANES):
                        both = scale[lane] * one[lane] * other[lane]
                        system[i, j, lane] = start[i, j, lane] + extra * both
            product[:], logarithm[:] = 1.0, 0.0
            for j in range(last):
                for lane in range(_LANES):
                    product[lane] *= abs(system[j, j, lane])
                    system[j, j, lane] = 1 / system[j, j, lane]
                if j % 8 == 7:
                    for lane in range(lanes):
                        logarithm[lane], product[lane] = (
                            logarithm[lane] + math.log(product[lane]),
                            1,
                        )
                for i in range(last, j, -1):
                    for lane in range(_LANES):
                        ratio[lane] = system[i, j, lane] * system[j, j, lane]
                    for h in range(j + 1, i + 1):
                        target, column = system[i, h], system[h, j]
                        for lane in range(_LANES):
                            target[lane] -= ratio[lane] * column[lane]
                    for lane in range(_LANES):
                        system[i, j, lane] = ratio[lane]
            for lane in range(lanes):
                spread = scale[lane] * acceleration[k] - system[last - 1, last - 1, lane]
                squares = system[last, last - 1, lane] ** 2 / spread - system[last, last, lane]
                size = logarithm[lane] + math.log(product[lane] * spread)
                likelihood[k, first + lane] = -(squares + size) / 2
            for order in range(ORDERS if gains.shape[2] else 0):
                solution[:] = 0.0
                solution[width + order] = 1.0
                for i in range(width, last):
                    for j in range(width, i):
                        for lane in range(_LANES):
                            solution[i, lane] -= system[i, j, lane] * solution[j, lane]
                for i in range(last - 1, -1, -1):
                    for lane in range(_LANES):
                        ratio[lane] = solution[i, lane] * system[i, i, lane]
                    for j in range(i + 1, last):
                        for lane in range(_LANES):
                            ratio[lane] -= system[j, i, lane] * solution[j, lane]
                    for lane in range(_LANES):
                        solution[i, lane] = ratio[lane]
                for i in range(width):
                    for lane in range(lanes):
                        gains[k, order, i, first + lane] = solution[i, lane]
