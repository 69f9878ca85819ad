import numpy as np
import pytest

from tests.mri.phantoms import pattern
from uqflow.mri.acquisition.patterns import moved_patterns, turned_pattern


def in_fft_order(centred):
    return np.fft.ifftshift(centred)[None]


@pytest.mark.parametrize("kind", ["points", "lines", "regular"])
def test_moved_patterns_keep_the_count_and_the_very_centre_and_miss_other_samples(kind):
    sampled = in_fft_order(pattern((48, 40), 1 / 3, kind))
    moved = moved_patterns(sampled, 8)
    assert len({own.tobytes() for own in moved}) == len(moved) >= 3
    for own in moved:
        assert own.sum() == sampled.sum()
        assert own[0, 0, :2, :2].all()
        assert (sampled & ~own).sum() > 0.2 * sampled.sum()
        assert (own == own[..., :1]).all() == (kind != "points")


def test_partial_fourier_is_always_mirrored():
    sampled = in_fft_order(np.broadcast_to((np.arange(48) >= 16)[:, None], (1, 48, 8)))
    assert all(own[0, 0, -15].all() for own in moved_patterns(sampled, 8))


@pytest.mark.parametrize("width", [24, 48, 96])
def test_a_turned_regular_pattern_stays_regular_at_any_width(width):
    turned = turned_pattern(in_fft_order(pattern((48, width), 1 / 3, "regular")))[0, 0]
    assert (turned == turned[0]).all()
    assert turned[0, ::3].all()
    assert turned[0].mean() == pytest.approx(0.46, abs=0.13)


def test_only_whole_lines_are_turned():
    assert turned_pattern(in_fft_order(pattern((24, 24), 0.3, "points"))) is None
    volume = in_fft_order(pattern((16, 24, 24), 0.3, "lines"))
    np.testing.assert_array_equal(turned_pattern(volume), volume.swapaxes(-1, -2))
    square = np.pad(np.ones((1, 13, 13), bool), [(0, 0), (6, 5), (6, 5)])
    assert turned_pattern(in_fft_order(square)) is None
