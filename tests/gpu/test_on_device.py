"""GPU against CPU: ``make test-gpu``. Without a device, that fails and ``make test`` skips."""

import os

import pytest

from tests.gpu.cases import CASES, differences
from uqflow.compute.device import open_device
from uqflow.compute.errors import ResourceError

pytestmark = pytest.mark.gpu


@pytest.fixture(scope="module", autouse=True)
def device():
    try:
        return open_device("gpu")
    except ResourceError as error:
        absent = str(error)
    if os.environ.get("UQFLOW_REQUIRE_GPU"):
        pytest.exit(absent, returncode=3)
    pytest.skip("no CUDA device")


@pytest.mark.parametrize("name", CASES)
def test_the_gpu_agrees_with_the_cpu(uqflow, name, capsys):
    found = differences(uqflow, CASES[name])
    with capsys.disabled():
        print(f"\n{name}:", ", ".join(f"{field} {size:.1e}" for field, size in found.items()))
    assert max(found.values()) <= CASES[name].tolerance


def test_an_item_larger_than_the_device_is_refused(device):
    assert device.batch_size(1024, 8) == 8
    with pytest.raises(ResourceError, match="on the GPU"):
        device.batch_size(2**50, 8)
