"""Dots are found and numbered in rendered photographs of many kinds, and in real ones."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from tests.formats.importers.plate_photographs import SPACING, Scene
from uqflow.core.errors import InputError
from uqflow.formats.importers.ptv import PtvImport, import_ptv
from uqflow.formats.importers.ptv.plates.lattice import Lattice
from uqflow.formats.importers.ptv.plates.photograph import plate_dots

WIDE = {"size": 320, "px_per_mm": 5.0, "half": (6, 6)}
SCENES = {
    **{
        f"turned {turn}": {"turn": turn}
        for turn in [
            (0, 0, 0),
            (30, 0, 0),
            (-45, 10, 5),
            (60, 0, 0),
            (40, 35, 0),
            (50, 40, 0),
            (15, -20, 35),
        ]
    },
    "bright": {"bright": True},
    "close": {"distance": 80.0, "turn": (35, 15, 0)},
    "fish-eye": {"distortion": 0.15, "half": (9, 9)},
    "blurred": {"blur": 2.0, "noise": 1.0},
    "sharp": {"blur": 0.3},
    "small dots": {"radius": 0.3, "noise": 0.7, "bright": True},
    "crowded dots": {"radius": 1.6},
    "large dots": {"size": 640, "px_per_mm": 16.0, "radius": 1.0, "distance": 100.0},
    "dark corners": {"dimmest": 0.1, "noise": 1.0},
    "dirty": {"dirt": 15},
    "no dot at the origin": {"missing": ((0, 0), (1, 0), (-3, 2), (-3, 3))},
    "a missing row": {"missing": tuple((i, 3) for i in range(-6, 7))},
    **{
        f"two levels, turned {turn}": {"turn": turn, "level_step": 1.0, "radius": 0.55}
        for turn in [(0, 0, 0), (8, 0, 0), (15, 5, 0), (35, 0, 0), (-30, 25, 10)]
    },
}


@pytest.mark.parametrize("name", SCENES)
def test_rendered_plates(name):
    scene, rng = Scene(**WIDE | SCENES[name]), np.random.default_rng(0)
    origin = scene.project(np.zeros((1, 3)))[0] + rng.uniform(-2, 2, 2)
    plate = Lattice(origin, np.array([[1, 0], [0, -1]]), 0.3, 1.0, bool(scene.level_step))
    levels = plate_dots(scene.photograph(0.0, rng).astype(np.float32), plate)
    world = [
        np.column_stack([SPACING * dots.place, np.full(len(dots.place), -n * scene.level_step)])
        for n, dots in enumerate(levels)
    ]
    pixel = np.vstack([dots.pixel for dots in levels])
    found, error, wrong = scene.score(np.vstack(world), pixel, [0.0])
    print(f"{name}: {found:.1%} found, to {error:.3f} px; {wrong} wrong")

    assert found >= 0.97 and error < 0.04 and not wrong


@pytest.mark.real_data
def test_myptvs_points_are_found_again_in_its_photographs(real_data):
    folder = real_data / "ptv" / "myptv_example"
    theirs, ours = (
        import_ptv([folder], PtvImport(dt=1, calibration=source)).cameras
        for source in ("auto", "photographs")
    )
    for own, other in zip(ours, theirs, strict=True):
        distance, index = KDTree(own.target_world).query(other.target_world)
        offset = np.linalg.norm(own.target_pixel[index] - other.target_pixel, axis=1)
        offset = offset[distance < 1e-9]
        print(f"{own.name}: {len(offset)} of {len(distance)}, median {np.median(offset):.2f} px")
        assert len(offset) > 0.95 * len(distance) and np.median(offset) < 0.25 and offset.max() < 3


@pytest.mark.parametrize("radius", [0.8, 1.6])
def test_the_gaps_between_the_dots_are_not_taken_for_dots(radius):
    scene = Scene(radius=radius)
    image = scene.photograph(0.0, np.random.default_rng(0)).astype(np.float32)
    between = scene.project(np.array([[SPACING / 2, SPACING / 2, 0]]))[0]
    with pytest.raises(InputError, match="check plate_origin"):
        plate_dots(image, Lattice(between, np.array([[1, 0], [0, -1]]), 0.3))
