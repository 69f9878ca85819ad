"""A frame's equation and a more accurate one, tried on the data and on realisations of its noise.

The discretisation error and the curl are both estimated from the measured data, so both hold noise.
The same estimates made from realisations of the noise tell how much.
"""

from dataclasses import dataclass

from uqflow.fields.grid import Floats
from uqflow.piv.posterior.sampling import PILOT
from uqflow.piv.pressure.momentum import Momentum
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.response import Balance, Errors, Response, precision_for


@dataclass(frozen=True)
class Trial:
    """Pressures are ``(node, realisation)`` in Pa.

    Attributes
    ----------
    noise : the errors that the noise gives the pressure.
    difference, difference_noise : the pressure less the reference's, ``(node,)``, and its noise.
    reference, reference_noise : the reference's balance, and what the noise adds to it.
    """

    momentum: Momentum
    noise: Floats
    difference: Floats
    difference_noise: Floats
    reference: Balance
    reference_noise: Balance

    @classmethod
    def of(
        cls, response: Response, reference: Momentum, means: dict[int, Floats], errors: Errors
    ) -> "Trial":
        """``response`` is the frame's own; ``means`` and ``errors`` serve both equations."""
        momentum = response.momentum
        precision = precision_for(momentum, means[0], errors.velocity[0])
        better, pressure = Response(reference, means).nominal, momentum.geometry.poisson.pressure
        noise = Response(momentum, means, precision).source_change(errors)
        better_noise = Response(reference, means, precision).change(errors)
        difference = pressure(response.nominal.source - better.source)[:, 0]
        difference_noise = pressure(noise - better_noise.source)
        return cls(momentum, pressure(noise), difference, difference_noise, better, better_noise)

    @classmethod
    def of_frame(cls, series: Series, index: int, reference: Momentum) -> "Trial":
        means, errors = pilot_inputs(series, index, series.momentum(index), reference)
        return cls.of(Response(series.momentum(index), means), reference, means, errors)


def pilot_inputs(
    series: Series, index: int, *equations: Momentum
) -> tuple[dict[int, Floats], Errors]:
    """The means, and the pilot batch of errors, of the frames that the equations use."""
    offsets = sorted({at for equation in equations for at in equation.offsets})
    get = series.sampling.device.get
    errors = {at: get(series.observation(index + at).posterior.errors(PILOT)) for at in offsets}
    return series.means(index, offsets), Errors(errors)
