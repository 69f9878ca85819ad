from dataclasses import replace

from uqflow.formats.text.config import read_config
from uqflow.ptv import PtvSettings
from uqflow.ptv.imaging.background import prepared


def test_a_config_masks_a_camera_with_capitals_and_hyphens(tiny, tmp_path):
    first, *others = tiny[0].cameras
    recording = replace(tiny[0], cameras=(replace(first, name="Cam-A"), *others))
    (tmp_path / "c.toml").write_text('background = "none"\n[masks]\nCam-A = [[2, 4, 0, 1]]')
    settings = PtvSettings.parse(read_config(tmp_path / "c.toml"))
    cameras = prepared(recording, settings)[0].cameras
    assert cameras[0].mask.sum() == 6 and cameras[1].mask is None
