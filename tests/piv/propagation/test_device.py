"""Monte Carlo on a device that refuses NumPy, and what passes between it and the host."""

from dataclasses import replace

import numpy as np
import pytest

from tests.piv.flows import block, rms, run, taylor_green, without
from tests.strict_device import StrictDevice, counted_traffic
from uqflow.fields.priors import kriging

SHAPE = (9, 10)
PRIOR = {"prior": "solenoidal", "prior_length": 6.0, "prior_std": 1.0}
BODY = block(SHAPE, slice(3, 6), slice(4, 6))


def flow(kind):
    measurement, _ = taylor_green(SHAPE, frames=3, overlap=0.5, seed=0)
    if kind == "jet":  # too sharp for the prior, so these vectors are kept
        measurement.u[:, 4, 3:7] += 0.5
    if kind == "gap":
        return without(measurement, block(SHAPE, slice(2, 3), slice(4, 6)))
    return replace(measurement, mask=BODY) if kind == "body" else measurement


CASES = {
    "gap": ("gap", {"sides": {"y_max": "bernoulli"}}),
    "body": ("body", {}),
    "lagrangian": ("plain", {"acceleration": "lagrangian"}),
    "prior, factorised": ("jet", PRIOR | {"outlier_test": False, "steady": True}),
    "prior, iterated": ("body", PRIOR | {"steady": True}),
    "refined, iterated": ("plain", PRIOR | {"prior": "smooth", "refine": 2, "steady": True}),
}


@pytest.fixture(params=CASES)
def analysed(request, monkeypatch):
    """Runs the case with some samples, on the CPU or on the stand-in."""
    kind, settings = CASES[request.param]
    monkeypatch.setattr("uqflow.piv.propagation.monte_carlo._BATCH_SIZES", (5,))
    if "iterated" in request.param:
        monkeypatch.setattr(kriging, "_ALWAYS_DENSE", 0)
        monkeypatch.setattr(kriging, "_MOST_DENSE", 0)

    def analyse(samples, strict):
        chosen = settings | {"method": "mc", "samples": samples, "frames": "1:2", "probe": [[0, 1]]}
        with monkeypatch.context() as patch, counted_traffic() as traffic:
            if strict:
                patch.setattr("uqflow.piv.analysis.open_device", lambda _: StrictDevice())
            return run(flow(kind), **chosen), traffic

    return analyse


def test_the_device_gives_the_cpu_s_result_and_its_traffic_does_not_grow(analysed, request):
    (expected, _), (found, many), (_, few) = analysed(10, 0), analysed(10, 1), analysed(5, 1)
    for name in ("pressure", "pressure_std", "pressure_noise_std", "u_std", "probe_pressure_std"):
        assert np.array_equal(np.isnan(found[name]), np.isnan(expected[name]))
        assert rms(found[name] - expected[name]) < 1e-3 * rms(expected[name])
    assert few.puts > 0
    if "factorised" in request.node.name:
        assert found.findings["share_of_vectors_kept_as_sharp"] > 0
    # Five more samples bring back five more values of the probe and the forces, and no more.
    assert replace(many, bytes_got=few.bytes_got) == few
    assert many.bytes_got - few.bytes_got <= 5 * 3 * 8
