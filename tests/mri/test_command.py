"""``mri-ut`` as users run it."""

import hashlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

from tests.conftest import ROOT
from tests.mri.scans import pipe_images, to_kspace


@pytest.fixture
def scan(tmp_path):
    """A file as five lines of h5py write it."""
    images, _, inside = pipe_images()
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["kspace"], file["mask"] = to_kspace(images), inside
        file["kspace"].attrs["axes"] = "encoding, ky, kx"
        file.attrs.update(venc="120 cm/s", pixel_size="1 mm", noise_std=0.02)
    return tmp_path / "scan.h5"


def test_the_three_outputs(uqflow, scan):
    Path("run.toml").write_text('samples = 50\nseed = 4\ncoverage = 0.9\nmethod = "mc"')
    outcome = uqflow("mri-ut", scan, "--config", "run.toml", "--method", "UT")
    assert "L/min" in outcome.stdout
    summary = json.loads(Path("scan.result.json").read_text(), parse_constant=pytest.fail)
    flow = summary["measurands"]["flow_rate"]
    assert (summary["method"], flow["unit"], flow["coverage"]) == ("mri-ut", "m3 s-1", 0.9)
    assert flow["value"] == pytest.approx(pipe_images()[1].sum() * 1.2e-6 / np.pi)
    with xarray.open_dataset("scan.result.h5", engine="h5netcdf") as result:
        assert result.velocity.dims == ("y", "x")
        assert result.velocity_std.units == "m s-1"
        assert result.flow_rate_std == flow["std"]
        stated = [result.attrs[key] for key in ("method", "recon", "samples", "seed")]
        assert stated == ["ut", "direct", 50, 4]
        assert result.input_sha256 == hashlib.sha256(scan.read_bytes()).hexdigest()
    page = Path("scan.result.html").read_text()
    Path("scan.result.html").unlink()
    uqflow("report", "scan.result.h5")
    assert Path("scan.result.html").read_text() == page
    assert "flow_rate_std" in uqflow("inspect", "scan.result.h5").stdout


def test_a_result_is_replaced_only_when_asked(uqflow, scan):
    uqflow("mri-ut", scan, "--samples", 4, "--no-report")
    assert "--overwrite" in uqflow("mri-ut", scan, status=2).stderr
    assert "never written" in uqflow("mri-ut", scan, "-o", scan, "--overwrite", status=2).stderr
    assert uqflow("mri-ut", scan, "--overwrite", "--no-report", "--quiet").stdout == ""


def replace_dataset(file, name, **options):
    attributes = dict(file[name].attrs)
    del file[name]
    file.create_dataset(name, **options).attrs.update(attributes)


def put_nan(file):
    file["kspace"][1, 2, 3] = np.nan


FAULTS = {
    "venc": lambda file: file.attrs.pop("venc"),
    "'mask' has the shape (18, 16)": lambda f: replace_dataset(f, "mask", data=np.ones((18, 16))),
    "NaN": put_nan,
    "declares the size": lambda f: replace_dataset(
        f, "kspace", shape=(2, 10**6, 10**6), dtype="c8", chunks=True
    ),
    "must be complex": lambda f: replace_dataset(f, "kspace", data=np.ones((2, 16, 18))),
    "nearest is 'encoding'": lambda file: file["kspace"].attrs.update(axes="encodings,ky,kx"),
    "name all 3 axes": lambda file: file["kspace"].attrs.pop("axes"),
    "cannot be converted": lambda file: file.attrs.update(venc="3 kg"),
    "'noise_std' is -1": lambda file: file.attrs.update(noise_std=-1),
    "selects no pixel": lambda f: replace_dataset(f, "mask", data=np.zeros((16, 18))),
    "'sampling' has the shape": lambda f: f.create_dataset("sampling", data=np.ones((4, 4), bool)),
    "later uqflow": lambda file: file.attrs.update(format_version=99),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_bad_file_gets_one_error_and_no_result(uqflow, scan, cause):
    with h5py.File(scan, "r+") as file:
        FAULTS[cause](file)
    (line,) = uqflow("mri-ut", scan, status=2).stderr.splitlines()
    assert cause in line
    assert "scan.h5" in line
    assert list(scan.parent.iterdir()) == [scan]


def test_a_cut_off_file(uqflow, scan):
    scan.write_bytes(scan.read_bytes()[:5000])
    assert "cut off" in uqflow("mri-ut", scan, status=2).stderr
    assert list(scan.parent.iterdir()) == [scan]


def test_a_mistyped_config_key(uqflow, scan):
    Path("run.toml").write_text("lamda_tv = 1")
    error = uqflow("mri-ut", scan, "--config", "run.toml", status=2).stderr
    assert "run.toml: 'lamda_tv' is not a setting; the nearest known one is 'lambda_tv'" in error
    assert not Path("scan.result.h5").exists()


@pytest.mark.parametrize(
    "flags",
    [
        "--samples 1",
        "--recon l2",
        "--frames 3:",
        "--pixel 99,0",
        "--sweep 0",
        "--venc fast",
        "--alpha nan",
    ],
)
def test_a_bad_flag_is_named(uqflow, scan, flags):
    assert flags.split()[0][2:] in uqflow("mri-ut", scan, *flags.split(), status=2).stderr


def test_without_cupy_the_gpu_is_refused(uqflow, scan, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert "pip install" in uqflow("mri-ut", scan, "--device", "gpu", status=3).stderr
    assert list(scan.parent.iterdir()) == [scan]


def test_inspect_says_what_is_missing(uqflow, scan):
    with h5py.File(scan, "r+") as file:
        del file.attrs["venc"]
    assert "Missing: venc" in uqflow("inspect", scan).stdout


def test_the_papers_settings_with_a_sweep_over_frames(uqflow):
    flags = ("--shape", "12,12", "--components", 0, "--support", "--frames", 2)
    uqflow("simulate", "mri-pipe", *flags, "-o", "s.h5")
    uqflow("mri-ut", "s.h5", "--config", ROOT / "configs/mri-paper.toml", "--sweep", "50,100")
    summary = json.loads(Path("s.result.json").read_text())
    assert (summary["settings"]["samples"], summary["settings"]["lambda_support"]) == ("all", 0.01)
    assert summary["findings"]["points"] == 576
    assert summary["findings"]["contraction"] < 0.01
    assert "sigma-point distribution of the flow rate" in Path("s.result.html").read_text()


def test_the_first_format_version_opens_whole(uqflow):
    for name in ("mri-v1.h5", "mri-v1.result.h5"):
        shutil.copy(ROOT / "tests/released" / name, name)
    uqflow("report", "mri-v1.result.h5")
    uqflow("mri-ut", "mri-v1.h5", "--method", "linear", "-o", "again.h5", "--no-report")
    old, new = (json.loads(Path(f"{stem}.json").read_text()) for stem in ("mri-v1.result", "again"))
    for key in ("value", "std"):
        assert new["measurands"]["flow_rate"][key] == pytest.approx(
            old["measurands"]["flow_rate"][key]
        )


CHECK_PAGE = """<script>onload = () => document.title = JSON.stringify({
  drawn: [...document.images].map(image => image.naturalWidth > 0),
  fetched: performance.getEntriesByType("resource").length,
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
  injected: document.getElementsByTagName("blink").length,
  text: document.body.innerText.slice(0, 700)})</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="Debian's chromium is not installed")
def test_the_report_in_a_browser(uqflow, scan, tmp_path):
    named = scan.rename("<blink>.h5")
    quoted = uqflow("mri-ut", named, "-o", "r.h5", "--samples", 20).stdout
    Path("check.html").write_text(Path("r.html").read_text() + CHECK_PAGE)
    command = ["chromium", "--headless", "--no-sandbox", "--disable-background-networking"]
    command += [f"--user-data-dir={tmp_path / 'profile'}", "--window-size=500,900", "--dump-dom"]
    dom = subprocess.run(
        [*command, (tmp_path / "check.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    seen = json.loads(dom.partition("<title>")[2].partition("</title>")[0])
    assert seen["drawn"] == [True] * 8
    assert (seen["fetched"], seen["overflow"], seen["injected"]) == (0, 0, 0)
    statement = next(line for line in seen["text"].splitlines() if "L/min" in line)
    assert statement in quoted
    assert (
        seen["text"].index(statement) < seen["text"].index("imprecise") < seen["text"].index("Maps")
    )
