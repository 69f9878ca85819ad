import numpy as np
import pytest

from tests.mri.scans import gaussian
from tests.strict_device import StrictDevice
from uqflow.mri.operators.convolution import Convolution


@pytest.mark.parametrize("coils", [0, 3])
@pytest.mark.parametrize(
    ("shape", "varying"),
    [
        ((6, 20, 8), (2, 6, 20, 8)),
        ((4, 15, 7), (1, 4, 15, 1)),
        ((3, 32, 5), (2, 1, 32, 1)),
        ((1, 14, 9), (1, 1, 14, 9)),
        ((1, 4, 4), (1, 1, 1, 1)),
    ],
)
def test_it_is_numpys_product_and_its_own_adjoint(shape, varying, coils):
    gain = np.broadcast_to(gaussian(varying).real, (2, *shape))
    images, others = gaussian((2, 3, 2, *shape), 1)
    maps = gaussian((coils, 1, *shape), 2) if coils else None
    weights = np.ones((1,) * 5) if maps is None else maps
    spectra = np.fft.fftn(images[:, None] * weights, axes=(3, 4, 5)) * gain
    expected = (np.fft.ifftn(spectra, axes=(3, 4, 5)) * weights.conj()).sum(axis=1)

    convolve, device = Convolution.of(gain), StrictDevice()
    assert convolve.gain.shape == varying
    np.testing.assert_allclose(convolve(images, maps), expected, atol=1e-12)
    assert np.vdot(others, expected) == pytest.approx(np.vdot(convolve(others, maps), images))
    plain = Convolution.of(device.put(gain))(
        device.put(images), device.put(maps) if coils else None
    )
    np.testing.assert_allclose(device.get(plain), expected, atol=1e-12)
