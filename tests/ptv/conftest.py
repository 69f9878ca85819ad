import pytest

from uqflow.ptv import PtvSettings, analyse
from uqflow.ptv.cameras.calibration import calibrate
from uqflow.simulate.ptv import VortexRingRecording


@pytest.fixture(scope="session")
def ring():
    """A small recording and its truth."""
    return VortexRingRecording(size=96, ppp=0.03, frames=6, displacement=1.0, seed=3).simulate()


@pytest.fixture(scope="session")
def ring_result(ring):
    return analyse(ring[0], PtvSettings(track_fit=5))


@pytest.fixture(scope="session")
def tiny():
    """The least that exercises every step."""
    return VortexRingRecording(size=64, ppp=0.02, frames=4, displacement=1.0, seed=5).simulate()


@pytest.fixture(scope="session")
def cameras(ring):
    return calibrate(ring[0])[0]
