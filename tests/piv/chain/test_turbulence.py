"""The pressure across a turbulent jet, whose stresses are measured or not."""

from dataclasses import replace

import numpy as np
import pytest

from tests.mri.turbulence.flows import ICOSA6, Jet
from tests.piv.chain.flows import BLOOD, on_axis, run, warned
from tests.piv.chain.flows import scan_of as laminar_scan
from uqflow.formats.chain.scan import scan_of
from uqflow.mri import MriSettings, analyse
from uqflow.simulate.vessels import StenosisScan

JET = Jet(shape=(14, 14, 40), nozzle_at=-0.01, length=0.02)
ENDS = (-0.034, 0.034)
FLAGS = {"density": 1000, "probe": [(x, 0, 0) for x in ENDS], "steady": True, "samples": 8}
TRUE = 1000 * JET.drop(*ENDS)


@pytest.fixture(scope="module")
def scan():
    moments = ICOSA6 * np.pi / 2
    settings = MriSettings(turbulence=True, method="linear", type_b={"venc": {"std": "5%"}})
    return scan_of(analyse(JET.scan(JET.kspace(moments), moments, 0.01, 0), settings))


def test_measured_stresses_give_the_net_loss(scan):
    result = run(scan, **FLAGS)
    drop = result.measurands["pressure_drop"]
    assert drop.value == pytest.approx(TRUE, rel=0.1)
    assert len(result.findings["stresses_used"]) == 6
    assert not result.findings["turbulence_seen"]
    # The convective term and the stresses, which oppose each other, both go with the venc squared.
    (venc,) = (line for line in drop.budget if line.key == "venc")
    assert venc.contribution == pytest.approx(0.1 * drop.value, rel=0.1)


def test_without_stresses_the_balance_gives_it_and_only_in_turbulent_frames(scan):
    noise = tuple(error for error in scan.errors if error.source.key == "noise")[:1]
    fields = {name: np.stack([getattr(scan, name)[...]] * 2) for name in ("velocity", "noise_std")}
    fields["velocity"][1] = fields["velocity"][0, ..., :1]  # the inflow all along
    changes = {"velocity_std": fields["noise_std"], "magnitude": None, "stress_errors": ()}
    result = run(replace(scan, errors=noise, **fields, **changes), **FLAGS)
    drop, std = result["pressure_drop"][:, 0], result["pressure_drop_std"][:, 0]
    assert abs(drop[0] - TRUE) < 2 * std[0] < 0.3 * TRUE
    assert std[1] < 0.02 * TRUE
    assert warned(result, "turbulent stresses")


def test_a_loss_that_is_too_noisy_to_correct_is_still_in_the_budget(scan, monkeypatch):
    monkeypatch.setattr("uqflow.piv.chain.vessel.turbulence._SIGNIFICANCE", 1e9)
    noise = tuple(error for error in scan.errors if error.source.key == "noise")
    drop = run(replace(scan, errors=noise, stress_errors=()), **FLAGS).measurands["pressure_drop"]
    assert 0.2 * TRUE < abs(drop.value - TRUE) < 2 * drop.std


def test_a_laminar_stenosis_is_left_as_it_is():
    case = StenosisScan(shape=(12, 12, 20), diameter=9, subpixels=1)
    result = run(laminar_scan(case), **BLOOD, steady=True, probe=on_axis(case, 0), samples=4)
    assert not result.findings["turbulence_seen"]
