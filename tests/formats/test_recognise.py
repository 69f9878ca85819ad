"""A file that is no measurement is answered with the command that reads it."""

import h5py
import numpy as np
import pytest


def flow_net(path):
    with h5py.File(path, "w") as file:
        for name in ("u", "v", "w", "venc_u", "mag_u"):
            file[name] = np.ones((1, 4, 4, 4))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("flow.h5", flow_net),
        ("flow.PAR", lambda path: path.write_text("# === DATA DESCRIPTION FILE ===\n")),
        ("2dseq", lambda path: path.write_bytes(bytes(64))),
    ],
)
def test_a_scanners_images_lead_to_import_mri(uqflow, tmp_path, name, write):
    write(tmp_path / name)
    assert f"uqflow import mri {name}" in uqflow("inspect", name, status=2).stderr
