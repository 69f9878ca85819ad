"""What every reconstruction offers to the propagation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from uqflow.mri.operators.encoding import Encoding


class Solver(Protocol):
    """A reconstruction, warm-started from its solution for the measured data.

    This is all that the propagation needs of a method. Sigma points and Monte Carlo draws call
    `iterates` with a change of the data, and adjoint solves call it with a force.
    """

    @property
    def encoding(self) -> Encoding: ...

    def iterates(self, change: Any, force: Any = None) -> Iterator[Any]:
        """Yield the iterates ``(batch, encoding, z, y, x)`` for the measured data plus ``change``.

        ``change`` is ``(batch, coil, m)``, or None beside a ``force``. Only differences between
        iterates for different changes have a meaning, since a linear solver leaves the measured
        image out. An iterate may be overwritten by the next.

        ``force`` is a batch of images that is added to Aᴴy. The solution responds to it through a
        symmetric matrix, so the same iteration serves for adjoint solves.
        """
        ...


def zero_filled(encoding: Encoding, change: Any, force: Any) -> Any:
    """Aᴴ ``change`` + ``force``, of which either may be None."""
    if change is None:
        return force
    image = encoding.adjoint(change)
    return image if force is None else image + force


@dataclass(frozen=True)
class Weights:
    """λ₁, λ₂ and λ₃ of eq. 1."""

    tv: float = 0.0
    wavelet: float = 0.0
    support: float = 0.0


@dataclass(frozen=True)
class Reconstruction:
    """The image of the measured data, ``(encoding, z, y, x)``, and how it was found.

    ``solver`` holds the final state of the iteration, from which disturbed data converge quickly.
    ``contraction`` is the fixed point's contraction factor (eq. 26).
    """

    name: str
    solver: Solver
    image: Any
    weights: Weights = Weights()
    iterations: int = 0
    converged: bool = True
    contraction: float | None = None


@dataclass(frozen=True)
class Direct:
    """x = Aᴴy: the inverse DFT, with the coils combined for the best signal-to-noise ratio."""

    encoding: Encoding

    def iterates(self, change: Any, force: Any = None) -> Iterator[Any]:
        while True:
            yield zero_filled(self.encoding, change, force)


def reconstruct_direct(encoding: Encoding, samples: Any) -> Reconstruction:
    """The image Aᴴy of whitened ``samples`` ``(coil, m)``, with zeros for the missing ones."""
    return Reconstruction("direct", Direct(encoding), encoding.adjoint(samples[None, ...])[0, ...])
