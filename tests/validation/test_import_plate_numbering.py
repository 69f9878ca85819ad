"""Every way in which two cameras can number a plate differently is caught."""

from dataclasses import replace

import pytest

from tests.formats.importers.plate_photographs import write_rig
from tests.formats.importers.test_ptv_plates import BEHIND, DEPTHS, LEFT, RIGHT, check
from uqflow.core.errors import InputError
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.ptv import import_ptv


@pytest.mark.parametrize(
    ("scene", "origin", "cause"),
    [
        (RIGHT, (1, 0), r"numbers the plate differently.*its dot \(-?1, 0\)"),
        (RIGHT, [(0, 0), (0, 1)], "differently from . in photograph 2"),
        (replace(RIGHT, turn=(-25, 5, 180)), (0, 0), "differently.*plate_x"),
        (replace(RIGHT, turn=(-25, 5, 80)), (0, 0), "differently.*plate_x"),
        (replace(BEHIND, missing=()), (0, 0), "mirror image"),
        (RIGHT, (0.5, 0.5), "no lattice.*plate_origin"),
    ],
)
def test_a_plate_that_two_cameras_number_differently(tmp_path, scene, origin, cause):
    rig = write_rig(tmp_path, (LEFT, scene), DEPTHS, origins={"b": origin})
    with pytest.raises(InputError, match=cause):
        import_ptv([rig], notes=(notes := Notes()))
    assert "b_1.png" in notes.pictures


def test_a_camera_on_its_head_is_told_its_axes(tmp_path):
    scenes = LEFT, replace(RIGHT, turn=(-25, 5, 180))
    keys = {"b": 'plate_x = "left"\nplate_y = "down"'}
    check(import_ptv([write_rig(tmp_path, scenes, DEPTHS, keys=keys)]).cameras, scenes)


def test_a_plate_that_fills_the_view_is_checked_by_its_depths_alone(tmp_path):
    scenes = [replace(scene, half=(9, 9), missing=()) for scene in (LEFT, RIGHT)]
    import_ptv([write_rig(tmp_path, scenes, DEPTHS)], notes=(notes := Notes()))
    assert "confirms" in notes.warnings[0]
    rig = write_rig(tmp_path, scenes, (-3, 0, 3), origins={"b": [(0, 0), (0, 0), (1, 0)]})
    with pytest.raises(InputError, match="photographs of camera b disagree"):
        import_ptv([rig])
