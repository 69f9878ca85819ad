"""The fused kernels against the NumPy expressions that they stand for."""

import numpy as np
import pytest
from scipy import sparse

from tests.strict_device import StrictDevice
from uqflow.compute.device import Device
from uqflow.fields.batches import BatchMatrix, add_product, power_sums, rolled_and_scaled
from uqflow.uncertainty.moments import Moments

A, B, C = np.random.default_rng(0).standard_normal((3, 7, 5), np.float32)


@pytest.mark.parametrize("factor", [B, B[:, :1]])
def test_add_product(factor):
    assert add_product(A.copy(), factor, C, Device()) == pytest.approx(A + factor * C, abs=1e-6)


def test_batch_matrix():
    matrix = sparse.csr_array(np.tril(B @ C.T, -1).astype(float))
    product = BatchMatrix(matrix, 2.0) @ A
    assert product == pytest.approx(2 * matrix @ A, abs=1e-5)


DEVICES = pytest.mark.parametrize("device", [Device(), StrictDevice()], ids=["kernel", "plain"])


@DEVICES
def test_rolled_and_scaled(device):
    draws, columns, rows = map(device.put, (A, B[0], C[:, 0]))
    found = device.get(rolled_and_scaled(draws, 13, columns, rows, device))
    assert found == pytest.approx(np.roll(A, 13, axis=1) * B[0] * C[:, :1], abs=1e-6)


@DEVICES
def test_power_sums(device):
    plain = Moments.of(A.T, 4)
    expected = np.array([*plain.sums, plain.minimum, plain.maximum])
    assert device.get(power_sums(device.put(A), device)) == pytest.approx(expected)
