"""Scans of the kinds that laboratories bring, from ``import mri`` to their known flow rates.

The files lie in ``cases/mri``, beside the folder of real data. Flow rates are in L/min.
"""

import json
from pathlib import Path

import pytest

from tests.validation.misses import TooInaccurateError, TooWideError, missed, require

pytestmark = pytest.mark.real_data

MASK = "--mask {}/mask.npy"
SCALES = "--venc 1.5 --pixel-size 0.002"
TWO_PLANES = f"--variable k --axes encoding,kz,ky,kx {SCALES} --noise-std 0.025"
CINE_WRAP = f"--variable k --axes frame,encoding,ky,kx {SCALES} --noise-std 0.025"
CINE_WRAP += " --mask {}/cine_wrap.npz:lumen"
V73 = f"--variable k --axes kx,ky,coil,encoding {SCALES} --mask {{}}/v73.mat:lumen"

RIGHT = [
    # The file, the flags of the import and of mri-ut, the flow rate, and the widest half interval.
    ("separate_acs2.mrd", MASK, "", 13.60, 0.3),
    ("tpat.mrd", MASK, "", 13.60, 0.22),
    ("pf_centre.mrd", MASK, "", 13.60, 0.4),
    ("rev_asym_spec.mrd", MASK, "", 13.60, 0.4),
    ("flag29.mrd", MASK, "", 13.60, 0.12),
    ("xa_noise256.dat", MASK, "", 13.60, 0.12),
    ("two_groups.mrd", MASK, "", 13.60, 0.12),
    ("venc0_only.mrd", MASK + " --venc 0.8,0.8,1.5 --directions x,y,z", "", 13.60, 0.12),
    ("dual_venc.mrd", MASK + " --venc 1.5,0.5 --directions z,z", "", 13.60, 0.04),
    ("balanced4_tilted.mrd", MASK + " --scheme balanced --directions x,y,z", "", 8.16, 0.09),
    ("ge_contrast.mrd", MASK + " --venc 1.5 --encoding-counter contrast", "", 13.60, 0.12),
    ("philips_same_counters.mrd", MASK + " --venc 1.5 --encoding-counter order", "", 13.60, 0.12),
    ("retro.mrd", "--mask {}/mask32.npy", "", 2.81, 0.04),
    ("offset.mrd", MASK, "", 13.60, 1.0),
    *[("offset.mrd", MASK, f"--background-order {n}", 13.60, 0.75) for n in (0, 1)],
    *[("offset.mrd", MASK, f"--background-order {n}", 13.60, 0.25) for n in (2, 3, "auto")],
    ("v73.mat", V73, "", 13.60, 0.12),
    *[
        ("two_planes.npz", f"{TWO_PLANES} --directions x,y,z --mask {{}}/{mask}", "", 6.00, 0.06)
        for mask in ("two_planes.npz:lumen", "two_planes.npz:oblique")
    ],
    ("cine_wrap.npz", CINE_WRAP, "--unwrap", 21.15, 0.04),
]
# A parabola of 1 m/s in a radius of 12 mm, as these files show, carries 13.57. Without noise, its
# plain sum over the mask is the 13.60 that comes with them.
LOW = {"by": "13.46 ± 0.11: three files of one scan, 2.4 stds low", "raises": TooInaccurateError}
MISSED = {
    **dict.fromkeys(("flag29.mrd", "ge_contrast.mrd", "philips_same_counters.mrd"), LOW),
    "dual_venc.mrd": {"by": "±0.09, with the wall's line", "raises": TooWideError},
}

UNSAID = [
    # The file, flags that leave something open, and the flag that a message must then name.
    ("venc0_only.mrd", MASK, "--venc"),
    ("dual_venc.mrd", MASK, "--directions z,z"),
    ("balanced4_tilted.mrd", MASK, "--scheme balanced"),
    ("ge_contrast.mrd", MASK + " --venc 1.5", "--encoding-counter contrast"),
    ("philips_same_counters.mrd", MASK + " --venc 1.5", "--encoding-counter order"),
    ("offset.mrd", MASK, "--background-order"),
    ("cine_wrap.npz", CINE_WRAP, "--unwrap"),
]


@pytest.fixture
def summary_of(uqflow, real_data):
    folder = real_data.parent / "cases/mri"
    if not folder.is_dir():
        pytest.skip(f"{folder} is absent")

    def run(name, importing, analysing="", status=0):
        flags = [word.format(folder) for word in importing.split()]
        uqflow("import", "mri", folder / name, *flags, "-o", "scan.h5")
        outcome = uqflow("mri-ut", "scan.h5", "--no-report", *analysing.split(), status=status)
        return outcome.stderr if status else json.loads(Path("scan.result.json").read_text())

    return run


@pytest.mark.parametrize(
    ("name", "importing", "analysing", "truth", "widest"),
    [missed(*row, **MISSED[row[0]]) if row[0] in MISSED else row for row in RIGHT],
    ids=[row[0] for row in RIGHT],
)
def test_the_interval_holds_the_flow_rate(summary_of, name, importing, analysing, truth, widest):
    measurands = summary_of(name, importing, analysing)["measurands"]
    flows = [key for key in measurands if key.startswith("flow_rate") and "frame" not in key]
    assert flows
    for key in flows:
        low, high = (6e4 * end for end in measurands[key]["interval"])
        print(f"{name} {analysing} {key}: {(low + high) / 2:.3f} ± {(high - low) / 2:.3f}")
        # The truths are given to two decimals.
        require(low - 0.005 <= truth <= high + 0.005, TooInaccurateError)
        require(high - low <= 2 * widest, TooWideError)


@pytest.mark.parametrize(("name", "importing", "flag"), UNSAID, ids=[row[0] for row in UNSAID])
def test_what_a_file_cannot_say_is_asked_for(summary_of, name, importing, flag):
    assert any(flag in warning for warning in summary_of(name, importing)["warnings"])


def test_planes_that_face_different_ways_need_directions(summary_of):
    flags = TWO_PLANES + " --mask {}/two_planes.npz:lumen"
    assert "--directions" in summary_of("two_planes.npz", flags, status=2)
