"""Monte Carlo draws of the velocity's errors: their batches, and how frames share them."""

import math
from dataclasses import dataclass, field
from typing import Any

from uqflow.compute.device import Device
from uqflow.fields.batches import rolled_and_scaled
from uqflow.fields.memo import Memo
from uqflow.fields.priors.kriging import Kriging
from uqflow.fields.vectors.noise import NoiseCorrelation

PILOT = -1
"""The number of a small batch that no setting changes. It shows what noise does to the estimates
of the other errors, whatever the method."""

_MOST_KEPT_BYTES = 2**27  # of draws, for the frames that use them next
# On a grid of this many values, drawing noise for each frame takes longer than using it.
_LARGE, _FRAMES_PER_DRAW = 10_000, 64


@dataclass(frozen=True)
class Sampling:
    """How a run's Monte Carlo ``samples`` are drawn, on ``device``.

    They come in numbered batches of ``batch_size``, of which the last may be cut. Each batch has
    its own generator, so a draw does not depend on which worker makes it. The `PILOT` batch has
    ``pilot_size`` draws and ignores the ``seed``. ``lasting`` is the share of their variance that
    all frames have in common.
    """

    seed: int
    samples: int
    batch_size: int
    pilot_size: int = 16
    device: Device = field(default_factory=Device)
    lasting: float = 0.0

    @property
    def batches(self) -> int:
        return -(-self.samples // self.batch_size)

    def size(self, batch: int) -> int:
        return self.pilot_size if batch == PILOT else self.batch_size

    def rng(self, batch: int, *key: int) -> Any:
        """The generator of a batch; ``key`` tells its uses apart."""
        if batch == PILOT:
            return self.device.rng(0, 4, *key)
        return self.device.rng(self.seed, *key, batch)

    def memo(self, values: int) -> Memo[Any]:
        """A cache for all batches of ``values`` numbers per sample if they fit, else for two."""
        fit = 4 * values * self.batch_size * self.batches <= _MOST_KEPT_BYTES
        return Memo(self.batches + 1 if fit else 2)

    def dealt(self, draws: Any, index: int, batch: int, scale: Any) -> Any:
        """Frame ``index``'s own order and signs of ``(component, node, sample)`` shared draws.

        Within a sample, nearby frames then take different draws, as independent errors must.
        ``scale``, ``(component, node)`` in single precision, multiplies them.
        """
        xp = self.device.xp
        heads = self.rng(batch, 2, index).random((draws.shape[-1],), xp.float32) < 0.5
        signs = 2 * xp.astype(heads, xp.float32) - 1
        dealt = rolled_and_scaled(draws, index, signs, scale, self.device)
        if not self.lasting:
            return dealt
        return (1 - self.lasting) ** 0.5 * dealt + self.lasting**0.5 * scale[..., None] * draws

    def samples_last(self, draws: Any) -> Any:
        """From ``(sample, component, node)`` to ``(component, node, sample)``, in that C order."""
        xp, (count, components, nodes) = self.device.xp, draws.shape
        return xp.reshape(
            xp.reshape(xp.permute_dims(draws, (1, 2, 0)), (-1,)), (components, nodes, count)
        )


class UnitNoise:
    """Draws of correlated noise of unit std, for a run without a prior.

    ``shape`` is ``(component, node)``. On a large grid, drawing takes longer than using the draws,
    so runs of 64 frames share them, each frame in its own order and with its own signs.
    """

    def __init__(self, correlation: NoiseCorrelation, shape: tuple[int, int], sampling: Sampling):
        self.correlation, self.sampling, self._shape = correlation, sampling, shape
        self._run = _FRAMES_PER_DRAW if math.prod(shape) > _LARGE else 1
        self._runs: Memo[Memo[Any]] = Memo(2 if self._run > 1 else 9)

    def draws(self, index: int, batch: int, std: Any) -> Any:
        """A new array ``(component, node, sample)`` for frame ``index``, scaled to ``std``."""
        run, sampling = index // self._run, self.sampling

        def draw() -> Any:
            rng, count = sampling.rng(batch, 0, run), sampling.size(batch)
            return sampling.samples_last(self.correlation.draw(rng, count, self._shape[0]))

        kept = self._runs.get(run, lambda: sampling.memo(math.prod(self._shape)))
        return sampling.dealt(kept.get(batch, draw), index, batch, std)


class SharedErrors:
    """Draws from the posterior of ``kriging`` less its mean, ``(component, node, sample)`` in m/s.

    They do not depend on the measured values, so they serve every frame that has the same gaps and
    the same noise. ``values`` is the number of components times the mesh's nodes.
    """

    def __init__(self, kriging: Kriging, sampling: Sampling, values: int) -> None:
        self.kriging, self.sampling = kriging, sampling
        self._batches = sampling.memo(values)

    def noise(self, batch: int) -> Any:
        """The noise behind `errors`, samples first. It is cheaper to draw again than to keep."""
        return self.kriging.noise.draw(self.sampling.rng(batch, 3), self.sampling.size(batch))

    def errors(self, batch: int) -> Any:
        def draw() -> Any:
            rng, planned = self.sampling.rng(batch, 1), self.sampling.samples
            return self.sampling.samples_last(
                self.kriging.draw_errors(rng, self.noise(batch), planned)
            )

        return self._batches.get(batch, draw)
