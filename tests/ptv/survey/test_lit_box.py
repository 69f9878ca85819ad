import numpy as np
import pytest

from uqflow.ptv.survey.alignment import brightest
from uqflow.ptv.survey.lit_box import first_box, lit_box, lit_part


def test_the_search_shrinks_to_a_light_sheet_and_stays_there(cameras):
    rng, (low, high) = np.random.default_rng(0), cameras.volume.T
    sheet = rng.uniform([*low[:2], 0.002], [*high[:2], 0.005], (2000, 3))
    ghosts, decoys = rng.uniform(low, high, (2, 300, 3))
    box = lit_part(cameras, first_box(cameras), np.concatenate([sheet, ghosts]), decoys)
    assert np.array_equal(box[:2], first_box(cameras)[:2])
    assert box[2] == pytest.approx([0.002 - 0.0023, 0.005 + 0.0023], abs=5e-4)
    assert lit_box(cameras, box, sheet, np.empty((0, 3))) == pytest.approx(box)


def test_thinning_keeps_the_brightest_of_each_part_of_the_image():
    rng = np.random.default_rng(0)
    spots = rng.uniform(0, [80, 40, 1], (2000, 3))
    spots[spots[:, 0] < 40, 2] += 10
    kept = brightest(spots, density=8 / 40**2)
    assert np.sum(kept[:, 0] < 40) == np.sum(kept[:, 0] >= 40) == 8
    assert kept[:, 2].min() == np.sort(spots[spots[:, 0] >= 40, 2])[-8]
