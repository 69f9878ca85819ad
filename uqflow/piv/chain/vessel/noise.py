"""Random velocity errors with the scan's std and correlations, to send through the pressure."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from uqflow.fields.grid import Floats
from uqflow.fields.scan import Scan
from uqflow.piv.chain.domain import Domain
from uqflow.piv.chain.vessel.voxels import Voxels

# The correlation at a distance is trusted in full if this share of the voxels has a partner there.
_ENOUGH_PAIRS = 0.3
_PADDING = 4  # voxels, so that the lumen's ends are not correlated round the grid
# Voxels over which an error of unknown shape is taken to be alike (the std of a Gaussian kernel).
_UNKNOWN_REACH = 1.5


@dataclass(frozen=True)
class RandomField:
    """A Gaussian error of the velocity.

    Attributes
    ----------
    std : ``(component, node, frame)`` in m/s.
    mixing : ``(component, component)``; times its transpose, the components' correlation.
    colour : the root of the power spectrum on the padded grid; None for independent voxels.
    over_time : ``(frame, k)``; times its transpose, the frames' correlation. None if they are
        independent.
    """

    domain: Domain
    std: Floats
    mixing: Floats
    colour: Floats | None = None
    over_time: Floats | None = None

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """``(component, node, frame, draw)`` in m/s."""
        components, nodes, frames = self.std.shape
        batch = (frames if self.over_time is None else self.over_time.shape[1], count)
        unit: Floats
        if self.colour is None:
            unit = rng.standard_normal((components, nodes, *batch), np.float32)
        else:
            unit = np.array([self._coloured(batch, rng) for _ in range(components)])
        if self.over_time is not None:
            unit = self.over_time @ unit
        return np.tensordot(self.mixing, unit, 1) * self.std[..., None]

    def _coloured(self, batch: tuple[int, int], rng: np.random.Generator) -> Floats:
        assert self.colour is not None
        shape, total = self.colour.shape, batch[0] * batch[1]
        at = np.unravel_index(self.domain.nodes, self.domain.grid.shape)
        fields = []
        for _ in range(0, total, 2):  # the real and imaginary parts are independent draws
            white = rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
            both = fft.ifftn(white * self.colour, norm="ortho", overwrite_x=True)[at]
            fields += [both.real, both.imag]
        return np.array(fields[:total]).T.reshape(-1, *batch)


def receiver_noise(voxels: Voxels, domain: Domain) -> RandomField:
    """The scan's noise: correlated between components, and often between voxels.

    All components are measured against one reference image, which correlates them by ½. A
    reconstruction, or a scanner's filter, ties neighbouring voxels together. Both correlations are
    measured on the scan's example errors, within the lumen; without examples the first follows
    from the encoding scheme, and the second is as the scan states it.
    """
    scan, std = voxels.scan, np.abs(voxels.vectors(voxels.scan.noise_std))
    if scan.noise_examples is None:
        simple = np.column_stack([-np.ones(scan.components), np.eye(scan.components)])
        phases = (simple if scan.mixing is None else scan.mixing)[voxels.components]
        phases = phases * voxels.signs[:, None]
        mixing = _root_of_correlation(phases @ phases.T)
        return RandomField(domain, std, mixing, *_stated_correlation(scan, domain))
    examples = voxels.examples(scan.noise_examples)
    size = std if examples.shape[2] > 1 else np.sqrt(np.mean(std**2, axis=2, keepdims=True))
    unit = (examples / np.maximum(size, 1e-30)[..., None]).reshape(*std.shape[:2], -1)
    mixing = _root_of_correlation(np.einsum("ans,bns->ab", unit, unit))
    return RandomField(domain, std, mixing, _measured_colour(domain, unit))


def error_of_unknown_shape(domain: Domain, std: Floats) -> RandomField:
    """An error of which only the size is known: alike in nearby voxels, and in all frames."""
    squares = np.sum(np.square(np.meshgrid(*map(fft.fftfreq, _padded(domain)), indexing="ij")), 0)
    power = np.exp(-((2 * np.pi * _UNKNOWN_REACH) ** 2) * squares)
    return RandomField(
        domain, std, np.eye(len(std)), _unit_colour(power), np.ones((std.shape[2], 1))
    )


def _stated_correlation(scan: Scan, domain: Domain) -> tuple[Floats | None, Floats | None]:
    """A `RandomField`'s ``colour`` and ``over_time``, from the scan's correlation coefficients."""
    colour = over_time = None
    if (space := scan.correlation_in_space) is not None and space.size > 1:
        lags = np.indices(space.shape).reshape(space.ndim, -1).T - np.array(space.shape) // 2
        wrapped = np.zeros(_padded(domain))
        np.add.at(wrapped, tuple((lags[:, ::-1] % wrapped.shape).T), space.ravel())
        colour = _unit_colour(np.maximum(fft.fftn(wrapped).real, 0))
    if (time := scan.correlation_in_time) is not None and time[1:].any():
        frame = np.arange(scan.frames)
        over_time = _root_of_correlation(
            time[np.abs(frame[:, None] - frame).clip(max=len(time) - 1)]
        )
    return colour, over_time


def _root_of_correlation(covariance: Floats) -> Floats:
    size = np.sqrt(np.diag(covariance)) + 1e-150
    values, vectors = np.linalg.eigh(covariance / np.outer(size, size))
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def _measured_colour(domain: Domain, unit: Floats) -> Floats:
    """From standardised examples ``(component, node, example)``.

    The sum of products at each distance is divided by the number of pairs that the lumen has at it.
    Where those are few the correlation fades out, since it is mostly chance there.
    """
    shape = _padded(domain)

    def power(values: Floats) -> Floats:
        return np.asarray(np.abs(fft.fftn(domain.on_grid(values), shape)) ** 2)

    summed = sum(power(example) for part in unit.astype(np.float32) for example in part.T)
    pairs = fft.ifftn(power(np.ones(len(domain.nodes)))).real
    correlation = fft.ifftn(summed).real / np.maximum(pairs, _ENOUGH_PAIRS * pairs.max())
    return _unit_colour(np.maximum(fft.fftn(correlation).real, 0))


def _padded(domain: Domain) -> tuple[int, ...]:
    return tuple(fft.next_fast_len(count + _PADDING) for count in domain.grid.shape)


def _unit_colour(power: Floats) -> Floats:
    return np.sqrt(power / max(power.mean(), 1e-300)).astype(np.float32)
