"""In each outside data set a wrong sign of v is noticed, and the right one left alone."""

import pytest

from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv import PivImport, import_piv

PIXELS = {"pixel_size": 1, "dt": 1}
SI = {"length_unit": "m", "velocity_unit": "m/s"}
REAL = {
    "openfoam_square2d": SI,
    "openfoam_box3d": SI,
    "tecplot_jet_timeresolved/B0000[1-4].dat": SI,
    "davis8_vc7_uncertainty": {},
    "davis8_txt_comma": {},
    "insight_vec_mm": {},
    "openpiv_txt": PIXELS,
    "openpiv_txt/exp1_001_b.txt": PIXELS,
    "pivview_nc": {},
    "pivview_nc/avg.dat": {},
}


@pytest.mark.real_data
@pytest.mark.parametrize("name", REAL)
def test_real_sets(real_data, name):
    for flip in (False, True):
        notes = Notes()
        import_piv([real_data / "piv" / name], PivImport(flip_v=flip, **REAL[name]), notes)
        assert any("--flip-v" in warning for warning in notes.warnings) == flip
