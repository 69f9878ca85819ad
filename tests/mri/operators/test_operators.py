"""Adjoint tests, and each fused kernel against the plain version on a strict device."""

import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

from tests.mri.scans import gaussian, to_kspace
from tests.strict_device import StrictDevice
from uqflow.compute.device import Device
from uqflow.mri.acquisition.noise import Colouring
from uqflow.mri.acquisition.scan import Disturbance
from uqflow.mri.operators.arrays import centring_phase, fft, moved
from uqflow.mri.operators.differences import difference, difference_adjoint, laplacian_spectrum
from uqflow.mri.operators.encoding import Encoding
from uqflow.mri.operators.wavelet import Wavelet
from uqflow.mri.reconstruction.fixed_point import FixedPoint
from uqflow.mri.reconstruction.penalties import CoilData, Support, TotalVariation, WaveletSparsity

shapes = st.tuples(st.sampled_from([1, 2, 5, 17]), st.integers(2, 35), st.integers(2, 35))
STRICT = StrictDevice()


def assert_adjoint(forward, adjoint, x):
    image = forward(x)
    y = gaussian(image.shape, 99)
    assert np.vdot(image, y).real == pytest.approx(np.vdot(x, adjoint(y)).real, abs=1e-9)


@given(shapes, st.sampled_from([1, 3]))
def test_encoding_adjoint(shape, coils):
    sampled = gaussian((2, *shape)).real > -0.3
    encoding = Encoding.of(sampled, gaussian((coils, 1, *shape), 1) if coils > 1 else None)
    assert_adjoint(encoding.forward, encoding.adjoint, gaussian((2, 2, *shape), 2))


@given(shapes)
def test_centring_phase_gives_the_centred_transform(shape):
    image = gaussian(shape)
    expected = np.fft.ifftshift(to_kspace(image, (0, 1, 2))) * centring_phase(shape)
    np.testing.assert_allclose(fft(image), expected, atol=1e-12)


@given(shapes, st.sampled_from([-3, -2, -1]), st.booleans())
def test_difference_adjoint(shape, axis, periodic):
    assert_adjoint(
        lambda x: difference(x, axis, periodic),
        lambda y: difference_adjoint(y, axis, periodic),
        gaussian((1, 2, *shape)),
    )


@given(shapes)
def test_laplacian_spectrum_diagonalises_the_differences(shape):
    x = gaussian(shape)
    laplacian = sum(difference_adjoint(difference(x, a, True), a, True) for a in (-3, -2, -1))
    np.testing.assert_allclose(fft(laplacian), laplacian_spectrum(shape) * fft(x), atol=1e-10)


@given(shapes)
def test_wavelet_is_orthogonal_and_the_same_on_any_device(shape):
    wavelet, x = Wavelet.of(shape), gaussian((2, 1, *shape))
    assert_adjoint(wavelet.forward, wavelet.adjoint, x)
    np.testing.assert_allclose(wavelet.adjoint(wavelet.forward(x)), x, atol=1e-9)
    plain = moved(wavelet, STRICT, np.complex128).forward(STRICT.put(x))
    np.testing.assert_allclose(STRICT.get(plain), wavelet.forward(x), atol=1e-12)


def test_wavelet_is_pywavelets_transform():
    x = gaussian((32, 32))
    expected, _ = pywt.coeffs_to_array(pywt.wavedec2(x, "sym4", "periodization", level=2))
    found = Wavelet.of((1, 32, 32)).forward(x[None, None, None])
    np.testing.assert_allclose(found[0, 0, 0], expected, atol=1e-12)


@pytest.mark.parametrize("coils", [1, 3])
def test_disturbance_adjoint(coils):
    colouring = Colouring(gaussian((coils, coils), 1), gaussian((coils, coils), 2))
    disturbance = Disturbance(colouring, gaussian((7,), 3))
    assert_adjoint(disturbance.forward, disturbance.adjoint, gaussian((2, coils * 7)))


@pytest.mark.parametrize(
    "make",
    [
        lambda shape: TotalVariation(0.3, np.full(shape, 4.0)),
        lambda shape: WaveletSparsity(0.3, np.full(shape, 4.0), Wavelet.of(shape)),
        lambda shape: Support(0.3, abs(gaussian(shape, 3))),
        lambda shape: CoilData(
            0.3, Encoding.of(gaussian((2, *shape)).real > 0, gaussian((3, 1, *shape)))
        ),
    ],
    ids=["tv", "wavelet", "support", "coils"],
)
@given(shapes)
def test_fused_step(make, shape):
    split = make(shape)
    image, pull = gaussian((2, 2, *shape)), gaussian((2, 2, *shape), 1)
    state = gaussian(split.new_state(image).shape, 2)
    arrays = [STRICT.put(array.copy()) for array in (image, state, pull)]
    plain = moved(split, STRICT, np.complex128).step(*arrays)
    for fused, expected in zip(split.step(image, state, pull), plain, strict=True):
        np.testing.assert_allclose(fused, STRICT.get(expected), atol=1e-12)


@given(shapes)
def test_fused_fixed_point_penalty(shape):
    solver = FixedPoint(None, tv=0.3, wavelet=0.2, mu=0.1, diagonal=None)
    image = gaussian((2, 2, *shape))
    plain = STRICT.get(solver.penalty_gradient(STRICT.put(image)))
    np.testing.assert_allclose(solver.penalty_gradient(image), plain, atol=1e-12)


def test_moving_keeps_indices_and_sets_the_precision():
    encoding = moved(Encoding.of(np.ones((1, 1, 2, 2), bool), None), Device(), np.complex64)
    assert (encoding.sampled.dtype, encoding.positions.dtype.kind) == (np.float32, "i")
