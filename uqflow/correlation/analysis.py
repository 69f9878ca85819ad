"""``piv-uq``: from image pairs to vectors, each with its own uncertainty."""

from functools import partial
from os import PathLike
from pathlib import Path

from uqflow.compute.blocks import Runner
from uqflow.compute.device import open_device
from uqflow.core.result import Result
from uqflow.correlation.grids.lattice import Lattice
from uqflow.correlation.imaging.particles import Preparation
from uqflow.correlation.measurement import Measurement
from uqflow.correlation.refinement.passes import Refinement
from uqflow.correlation.results.diagnostics import warn_of_images, warn_of_input
from uqflow.correlation.results.findings import findings
from uqflow.correlation.results.output import Output
from uqflow.correlation.settings import CorrelationSettings
from uqflow.correlation.survey.trial import survey
from uqflow.correlation.uncertainty.vectors import PairAnalysis

_BYTES_PER_PIXEL = 100  # the peak of one pair, measured


def analyse(
    measurement: Measurement | str | PathLike[str],
    settings: CorrelationSettings | None = None,
    runner: Runner | None = None,
    result: Result | None = None,
) -> Result:
    """Correlate each pair of images, and give every vector its uncertainty.

    Parameters
    ----------
    measurement : the images ``(frame, row, col)`` with their scale and timing; or their path.
    settings : the flags of ``piv-uq``; by default, their defaults.
    runner : runs the pairs; by default in this thread. It changes no number.
    result : an empty result to fill, such as one backed by a file; by default one in memory.

    Returns
    -------
    The result. ``u``, ``v``, ``u_std`` and ``v_std`` are ``(pair, y, x)`` in m/s, and NaN where
    ``outlier_probability`` is above a half. Its ``errors`` are the sources behind the stds.

    Examples
    --------
    >>> from uqflow.simulate.images.recordings import ShearLayerImages
    >>> result = analyse(ShearLayerImages(size=96, pairs=1).simulate()[0])
    >>> result["u"].shape, result.findings["median_std_px"] < 0.05
    ((1, 11, 11), True)
    """
    if not isinstance(measurement, Measurement):
        from uqflow.formats.correlation import read_measurement

        measurement = read_measurement(Path(measurement))
    settings, runner = settings or CorrelationSettings(), runner or Runner()
    result = Result("piv-uq") if result is None else result
    device, pairs = open_device(settings.device), settings.frame_range(measurement.pairs)
    memory = _BYTES_PER_PIXEL * measurement.shape[0] * measurement.shape[1]
    runner.require_memory(memory, "one pair of images")
    warn_of_input(result, measurement)

    shared = runner.once("Survey", partial(survey, measurement, settings, device))
    window = shared.windows[-1]
    step = max(round(window * (1 - settings.overlap)), 1)
    preparation = Preparation(
        measurement, device, shared.background, shared.reflections, shared.particle_variance
    )
    nodes = Lattice.of_windows(measurement.shape, window, step)
    analysis = PairAnalysis(
        Refinement(preparation, window), shared.windows, shared.locking, nodes, pairs
    )

    output = Output(result, analysis, settings)
    for index, vectors in enumerate(runner.map("Pairs", analysis, len(pairs), memory)):
        output.add(index, vectors)
    output.finish()

    result.findings |= findings(result, measurement, shared, output) | {"device": device.name}
    warn_of_images(result, measurement, settings, shared, output)
    resolved = {"windows": list(shared.windows), "overlap": 1 - step / window}
    result.settings = settings.model_dump(mode="json") | resolved
    result.gather_warnings()
    return result
