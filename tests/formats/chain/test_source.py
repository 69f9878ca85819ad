"""Results and tables as the input of piv-pressure, from the command line."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.conftest import ROOT
from tests.piv.chain.flows import abc_scores, abc_tracks, assert_identity_gives_the_std, true_drop
from uqflow import mri, piv
from uqflow.core.result import Label, Result
from uqflow.formats.chain.tracks import tracks_of
from uqflow.formats.result import open_result, sha256_of
from uqflow.simulate.vessels import WomersleyScan

RELEASED = ROOT / "tests/released"
BLOOD = ("--density", 1060, "--kinematic-viscosity", 3.3e-6, "--samples", 24)
PROBES = ("--probe", "-8,-2,0 mm", "--probe", "8,2,0 mm")
VESSEL = ("--shape", "10,12,14", "--diameter", 7, "--subpixels", 2)


def summary(name):
    return json.loads(Path(name).read_text())


def test_from_k_space_to_the_drop_and_its_report(uqflow):
    uqflow("simulate", "womersley", *VESSEL, "--frames", 10, "--no-fluid", "-o", "scan.h5")
    Path("mri.toml").write_text('method = "linear"\ntype_b.venc.std = "2%"\n')
    uqflow("mri-ut", "scan.h5", "--config", "mri.toml", "-o", "flow.h5", "--no-report")
    uqflow("piv-pressure", "flow.h5", *BLOOD, *PROBES, "-o", "p.h5")

    found = summary("p.json")
    with open_result(Path("p.h5")) as result:
        assert result.provenance["input_sha256"] == sha256_of(Path("flow.h5"))
        assert result.findings["source_input_sha256"] == sha256_of(Path("scan.h5"))
        assert result["pressure"].shape == (10, 10, 12, 14)
        assert result["x"][7] == 0
    assert {f"From mri-ut: {w}" for w in summary("flow.json")["warnings"]} <= {*found["warnings"]}
    budget = " ".join(b["source"] for b in found["measurands"]["peak_pressure_drop"]["budget"])
    page = Path("p.html").read_text()
    for words in ("Receiver noise", "Velocity encoding", "Resolution in space", "in time"):
        assert words in budget
    assert "mmHg" in page
    assert "The outline was found in this angiogram" in page

    checked = uqflow("validate", "p.h5", "--truth", "scan.h5", "--no-report")
    assert "not the very file" not in checked.stderr
    assert "Pressure drop" in checked.stdout
    assert "Mean pressure drop" in checked.stdout


def test_an_undersampled_scan_passes_on_its_errors_correlation(uqflow):
    uqflow("simulate", "stenosis", *VESSEL, "--sampling", 0.5, "-o", "scan.h5")
    uqflow("mri-ut", "scan.h5", "-o", "flow.h5", "--no-report")
    planes = ("--plane", "-8,-2,0 mm", "--plane", "0,0,0 mm; 1,0.25,0.12")
    uqflow("piv-pressure", "flow.h5", *BLOOD, *planes, "--steady", "-o", "p.h5", "--no-report")
    found = summary("p.json")
    assert "reconstruction" in [b["key"] for b in found["measurands"]["pressure_drop"]["budget"]]
    assert not any("assumed" in warning for warning in found["warnings"])
    with open_result(Path("p.h5")) as result:
        assert_identity_gives_the_std(result, ["pressure", "u"], 1e-4)


def test_the_chain_runs_in_memory_as_it_does_through_files(uqflow):
    uqflow("simulate", "stenosis", *VESSEL, "-o", "scan.h5")
    flow = mri.analyse("scan.h5", mri.MriSettings(method="linear"))
    flow.save("flow.h5")
    settings = piv.PivSettings(density=1060, samples=8)
    in_memory, from_file = piv.analyse(flow, settings), piv.analyse("flow.h5", settings)
    assert np.array_equal(in_memory["pressure_std"], from_file["pressure_std"], equal_nan=True)
    with open_result(RELEASED / "ptv-v1.result.h5") as tracks:
        assert "mean_pressure" in piv.analyse(tracks, settings)


def test_a_table_of_tracks_in_millimetres(uqflow):
    tracks = abc_tracks(300)
    rows = np.column_stack([tracks.track, tracks.frame + 100, 1e3 * tracks.position])
    np.savetxt("tracks.csv", rows, "%.9g", ",", header="track,frame,x,y,z", comments="")
    flags = ("--density", 1000, "--dt", "1 ms", "--length-unit", "mm", "--frames", "3:4")
    uqflow("piv-pressure", "tracks.csv", *flags, "--samples", 8, "-o", "p.h5")
    with open_result(Path("p.h5")) as result:
        assert abc_scores(result)[0] < 0.08
        assert result["t"] == pytest.approx([0.103])
    assert "estimated from the tracks" in Path("p.html").read_text()

    uqflow("simulate", "abc", "--size", 32, "--frames", 1, "--displacement", 0.626, "-o", "abc.h5")
    uqflow("validate", "p.h5", "--truth", "abc.h5", "-o", "check.json", "--no-report")
    assert '"consistent"' in Path("check.json").read_text()


def test_probable_ghosts_are_dropped_and_tracks_are_cut_at_probably_wrong_links():
    result = Result("ptv-uq")
    result.findings["dt"] = 1e-3
    for name, values in {
        "particles/frame": [0, 1, 2, 3, 0],
        "particles/track": [0, 0, 0, 0, -1],
        "particles/position": np.ones((5, 3)),
        "particles/position_std": np.full((5, 3), 2.0),
        "particles/position_noise_std": np.ones((5, 3)),
        "particles/position_cov": np.tile(4 * np.eye(3), (5, 1, 1)),
        "particles/ghost_probability": [0, 0, 0, 0, 0.9],
        "vectors/start": [0, 1, 2],
        "vectors/velocity": np.ones((3, 3)),
        "vectors/velocity_std": np.ones((3, 3)),
        "vectors/wrong_link_probability": [0, 0.8, 0],
    }.items():
        result.put(name, Label(("row", "a", "b")[: np.ndim(values)], "1", name), values)
    tracks = tracks_of(result)
    assert tracks.track.tolist() == [0, 0, 1, 1]
    assert tracks.covariance[0] == pytest.approx(np.eye(3))


def test_a_version_1_result_of_tracks_gives_the_mean_pressure(uqflow):
    source = RELEASED / "ptv-v1.result.h5"
    uqflow("piv-pressure", source, "--density", 1000, "--samples", 8, "-o", "p.h5")
    with open_result(Path("p.h5")) as result:
        assert result.findings["vectors"] == 46
        assert np.nanmin(result["mean_pressure_std"]) > 0


def test_a_version_1_scan_needs_its_directions_and_times_from_flags(uqflow):
    """Release 1 made this result from the scan of ``case``, which had neither, nor a lumen."""
    case = WomersleyScan(shape=(6, 6, 8), diameter=5, frames=6, tilt=(0, 0), pulse_width=0.2)
    scan, probes = RELEASED / "mri-4d-v1.result.h5", ("--probe", "-6e-3,0,0", "--probe", "4e-3,0,0")
    assert "--directions" in uqflow("piv-pressure", scan, *BLOOD, status=2).stderr
    flags = (*BLOOD, *probes, "--directions", "x,y,z", "-o", "p.h5", "--no-report")
    assert "--period" in uqflow("piv-pressure", scan, *flags, status=2).stderr
    uqflow("piv-pressure", scan, *flags, "--period", 0.8)
    assert any("assumed to be independent" in each for each in summary("p.json")["warnings"])
    peak = summary("p.json")["measurands"]["peak_pressure_drop"]
    true = true_drop(case, -6e-3, 4e-3, np.linspace(0, 0.8, 200)).max()
    assert abs(peak["value"] - true) < 2.5 * peak["std"] < true


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("mri-v1.result.h5", ("--density", 1060), "flow through a plane"),
        ("piv-v1.result.h5", (), "already a result of piv-pressure"),
        ("ptv-v1.result.h5", (), "give --density"),
        ("piv-v1.h5", ("--period", 1), "these are PIV vectors"),
    ],
)
def test_refusals_name_the_file_and_the_cause(uqflow, name, flags, cause):
    refusal = uqflow("piv-pressure", RELEASED / name, *flags, "-o", "p.h5", status=2).stderr
    assert name in refusal
    assert cause in refusal
