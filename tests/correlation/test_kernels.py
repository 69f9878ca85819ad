"""Each fused kernel against its plain version on a strict device, and both against a reference."""

import numpy as np
import pytest
from scipy import ndimage

from tests.strict_device import StrictDevice
from uqflow.compute.device import Device
from uqflow.correlation.grids.filters import filtered, gaussian, smoothed, with_curvature
from uqflow.correlation.grids.lattice import Lattice
from uqflow.correlation.imaging.deformation import deformed
from uqflow.correlation.refinement.products import cell_sums
from uqflow.correlation.search.median_test import neighbours_median
from uqflow.correlation.search.planes import correlation_planes, two_peaks

CPU, STRICT = Device(), StrictDevice()
DEVICES = pytest.mark.parametrize("device", [CPU, STRICT], ids=["fused", "plain"])


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def spots(shift):
    """A Gaussian particle, half of the ``shift`` before and after the pixel (16, 16)."""
    rows, columns = np.mgrid[-16:16, -16:16]
    distances = [np.hypot(columns - s * shift[0], rows - s * shift[1]) for s in (-0.5, 0.5)]
    return np.exp(-np.square(distances) / 4).astype(np.float32)


@DEVICES
@pytest.mark.parametrize("shape", [(2, 70, 45), (3, 2), (2, 2100)])
def test_the_filter_is_a_convolution(device, shape):
    values = noise(*shape)
    expected = ndimage.gaussian_filter(values, 2, mode="constant", radius=6, axes=(-2, -1))
    found = device.get(filtered(device.put(values), gaussian(2.0), device))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_filter_is_its_own_adjoint():
    a, b = noise(2, 19, 23)
    assert np.sum(filtered(a, gaussian(1.0)) * b) == pytest.approx(
        np.sum(a * filtered(b, gaussian(1.0))), abs=1e-4
    )


def test_smoothing_keeps_a_plane_and_curvature_is_added_inside():
    rows, columns = np.mgrid[:9, :12].astype(np.float32)
    plane = (rows - 2 * columns)[None]
    np.testing.assert_allclose(smoothed(plane, 2.0), plane, atol=1e-4)
    added = with_curvature(plane + rows**2, 0.25) - plane - rows**2
    np.testing.assert_allclose(added[0, :, 3], [0, *[0.5] * 7, 0], atol=1e-4)


def test_cubic_interpolation_is_exact_for_a_cubic():
    cells, nodes = Lattice.of_cells((40, 50), 3), Lattice.of_windows((40, 50), 12, 5)

    def cubic(lattice):
        return np.outer((lattice.positions(0) / 20) ** 3, lattice.positions(1) / 20)

    np.testing.assert_allclose(cells.interpolated(cubic(cells), nodes, True), cubic(nodes), 1e-4)


@DEVICES
def test_deformation_samples_a_spline_and_drops_what_is_ignored(device):
    pair, cells = noise(2, 33, 41), Lattice.of_cells((33, 41), 4)
    pair[0, 20, 20] = np.nan
    field = 2 * noise(2, *cells.shape)
    found = device.get(deformed(device.put(pair), field, cells, device))
    half, pixels = cells.at_pixels(field / 2, (33, 41), CPU)[::-1], np.mgrid[:33, :41]
    expected = np.array(
        [
            ndimage.map_coordinates(image, pixels + sign * half, prefilter=False)
            for image, sign in zip(pair, (-1, 1), strict=True)
        ]
    )
    known = found[0] != 0
    assert 0.7 < known.mean() < 0.9
    assert not found[:, np.isnan(expected[0])].any()
    np.testing.assert_allclose(found[:, known], expected[:, known], atol=1e-4)


@pytest.mark.parametrize("block", [4, 6, 8])
def test_the_fused_correlation_is_the_plain_one(block):
    pair = noise(2, 35, 50)
    expected = correlation_planes(STRICT.put(pair), block, 2, STRICT)
    np.testing.assert_allclose(correlation_planes(pair, block, 2, CPU), expected, atol=1e-5)


def test_two_peaks_come_in_their_order():
    first = noise(32, 32)
    second = np.roll(first, (1, -2), (0, 1)) + 0.6 * np.roll(first, (-3, 3), (0, 1))
    lags, heights = two_peaks(correlation_planes(np.array([first, second]), 16, 4, CPU))
    np.testing.assert_allclose(lags[..., 0, 0], [[-2, 1], [3, -3]], atol=0.1)
    overlap = np.array([31 * 30, 29 * 29]) / 32**2
    np.testing.assert_allclose(heights[:, 0, 0], overlap * [1, 0.6] / np.hypot(1, 0.6), atol=0.04)


@pytest.mark.parametrize("size", [3, 4, 8])
def test_the_fused_cell_sums_are_the_plain_ones(size):
    pair = np.pad(noise(2, 19, 300), ((0, 0), (1, 1), (1, 1)))
    cells = Lattice.of_cells(pair.shape[1:], size)
    fused, plain = cell_sums(pair, cells, CPU), cell_sums(STRICT.put(pair), cells, STRICT)
    for name, values in vars(fused).items():
        np.testing.assert_allclose(values, getattr(plain, name), atol=2e-4, err_msg=name)


def test_the_slope_over_the_curvature_is_the_shift_at_any_brightness():
    pair = spots((0.2, -0.1)) * np.array([1, 3], np.float32)[:, None, None]
    sums = cell_sums(pair, Lattice.of_cells((32, 32), 4), CPU)
    shift = sums.slope.sum(axis=(1, 2)) / sums.curvature[:2].sum(axis=(1, 2))
    np.testing.assert_allclose(shift, [0.2, -0.1], rtol=0.04)


def test_the_neighbours_median_leaves_out_missing_vectors():
    field = noise(1, 5, 6)
    field[0, 1, 2:4] = np.nan
    ring = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool)
    expected = ndimage.generic_filter(
        field[0], np.nanmedian, footprint=ring, mode="constant", cval=np.nan
    )
    np.testing.assert_allclose(neighbours_median(field)[0][0], expected, atol=1e-6)
