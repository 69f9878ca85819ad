"""A rig that is calibrated from photographs of a plate or of a 3-D target."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.formats.importers.plate_photographs import Scene, write_rig
from uqflow.core.errors import InputError
from uqflow.formats.importers.ptv import import_ptv
from uqflow.formats.ptv import read_measurement

LEFT = Scene(size=128, px_per_mm=3.3, half=(3, 3))
RIGHT, BEHIND = replace(LEFT, turn=(-25, 5, 0)), replace(LEFT, turn=(160, 10, 0))
DEPTHS = (-3, 3)


def check(cameras, scenes, depths=DEPTHS):
    for camera, scene in zip(cameras, scenes, strict=True):
        found, error, wrong = scene.score(1e3 * camera.target_world, camera.target_pixel, depths)
        assert found >= 0.97 and error < 0.04 and not wrong


def test_a_flat_plate_at_several_depths(uqflow, tmp_path):
    shown = uqflow("import", "ptv", write_rig(tmp_path, (LEFT, RIGHT), DEPTHS), "-o", "m.h5")
    assert not shown.stderr and "48 + 48" in shown.stdout
    check(read_measurement(tmp_path / "m.h5").cameras, (LEFT, RIGHT))
    pictures = sorted((tmp_path / "m.pictures").iterdir())
    assert [path.name for path in pictures] == ["a_1.png", "a_2.png", "b_1.png", "b_2.png"]
    with Image.open(pictures[0]) as picture:
        assert np.ptp(np.asarray(picture), axis=2).any()  # marks in colour


def test_a_plate_with_two_levels_and_two_sides(tmp_path):
    scenes = [replace(s, level_step=1.5, radius=0.6, bright=True) for s in (LEFT, BEHIND)]
    plate, keys = 'level_step = "1.5 mm"\nthickness = "6 mm"', {"b": 'plate_side = "back"'}
    cameras = import_ptv([write_rig(tmp_path, scenes, [0], plate, keys, thickness=6)]).cameras
    check(cameras[:1], scenes[:1], [0])
    check(cameras[1:], scenes[1:], [-6])


def test_another_origin_in_one_camera_is_refused_with_pictures(uqflow, tmp_path):
    rig = write_rig(tmp_path, (LEFT, RIGHT), DEPTHS, origins={"b": (1, 0)})
    refusal = uqflow("import", "ptv", rig, "-o", "m.h5", status=2).stderr
    assert "numbers the plate differently" in refusal and "m.pictures" in refusal
    assert (tmp_path / "m.pictures" / "b_2.png").is_file() and not (tmp_path / "m.h5").exists()


@pytest.mark.parametrize("is_swapped", [False, True])
def test_a_3d_target_with_a_few_points_picked(tmp_path, is_swapped):
    scenes = [replace(scene, level_step=2, radius=0.6) for scene in (LEFT, RIGHT)]
    points, rig = np.vstack(scenes[0].levels(0)), 'dt = 1\nlength_unit = "mm"\n'
    np.savetxt(tmp_path / "points.txt", points)
    rig += '[plate]\npoints = "points.txt"\n'
    for name, scene in zip("ab", scenes, strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", scene.photograph(0, np.random.default_rng(0)))
        picked = points[[0, 6, 41, 47, 55, 76]]
        pixel = scene.project(picked).round()[[1, 0, 2, 3, 4, 5] if is_swapped else ...]
        np.savetxt(tmp_path / f"{name}.txt", np.column_stack([pixel, picked]))
        rig += f'[cameras.{name}]\nimages = "{name}.tif"\nplate_images = "{name}.tif"\n'
        rig += f'plate_picked = "{name}.txt"\n'
    (tmp_path / "rig.toml").write_text(rig)
    if is_swapped:
        with pytest.raises(InputError, match="do not match its dots"):
            import_ptv([tmp_path / "rig.toml"])
    else:
        check(import_ptv([tmp_path / "rig.toml"]).cameras, scenes, [0])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('z = ["-3 mm", "3 mm"]', "", "one depth"),
        ('"3 mm"]', '"3 mm", "5 mm"]', "2 photograph.* for 3 z"),
        ('plate_images = "a_plate*.tif"', "", "either a target, or plate_images"),
        ("a_plate*.tif", "a_plate0.tif", "1 photograph"),
        ('"a_plate*.tif"', '["a.tif", "a.tif"]', "no lattice of dots"),
    ],
)
def test_a_rig_that_cannot_work_is_refused_by_cause(tmp_path, old, new, cause):
    rig = write_rig(tmp_path, [LEFT], DEPTHS)
    rig.write_text(rig.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        import_ptv([rig])
