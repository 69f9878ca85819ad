"""A frame's equation tried on the data and on draws of their errors.

The discretisation error and the curl are both estimated from the measured data, so both hold noise.
The same estimates made from draws of the noise tell how much.
"""

from dataclasses import dataclass

from uqflow.fields.grid import Floats
from uqflow.piv.posterior.sampling import PILOT
from uqflow.piv.pressure.momentum import Momentum
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.response import Balance, Errors, Response, precision_for


@dataclass(frozen=True)
class Trial:
    """Each `Balance` comes for the data, as a batch of one, and for the draws.

    Attributes
    ----------
    measured, noise : the equation's balance, and what the errors add to it.
    truncation, truncation_noise : the same, less those of the next more accurate stencils.
    """

    momentum: Momentum
    measured: Balance
    noise: Balance
    truncation: Balance
    truncation_noise: Balance

    @classmethod
    def of(
        cls, momentum: Momentum, reference: Momentum, means: dict[int, Floats], errors: Errors
    ) -> "Trial":
        precision = precision_for(momentum, means[0], errors.velocity[0])
        measured, better = (Response(each, means).nominal for each in (momentum, reference))
        noise, better_noise = (
            Response(each, means, precision).change(errors) for each in (momentum, reference)
        )
        return cls(momentum, measured, noise, measured - better, noise - better_noise)

    def pressure(self, balance: Balance) -> Floats:
        """``(node, batch)`` in Pa."""
        return self.momentum.geometry.poisson.pressure(balance.source)


def pilot_inputs(
    series: Series, index: int, *equations: Momentum, scale: float = 1.0
) -> tuple[dict[int, Floats], Errors]:
    """The means, and ``scale`` times the pilot's errors, of the frames that the equations use."""
    offsets = sorted({at for equation in equations for at in equation.offsets})
    get = series.sampling.device.get
    errors = {at: get(series.observation(index + at).posterior.errors(PILOT)) for at in offsets}
    if scale != 1:
        errors = {at: scale * error for at, error in errors.items()}
    return series.means(index, offsets), Errors(errors)
