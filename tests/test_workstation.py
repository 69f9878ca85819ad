"""What Windows and macOS lack or do differently, as far as Linux can show it."""

import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import pytest
import xarray

from uqflow.cli.app import COMMANDS, run
from uqflow.formats import mri, piv, ptv
from uqflow.formats.result import open_result

RELEASED = Path(__file__).parent / "released"
WITHOUT_UNIX = """
import os, platform, signal, sys, warnings
{first}
sys.modules.update(resource=None, fcntl=None, pwd=None, grp=None, termios=None)
for name in ("SIGHUP", "pthread_kill"):
    delattr(signal, name)
for name in ("sysconf", "sched_getaffinity", "pread", "O_NOFOLLOW", "getuid"):
    delattr(os, name)
platform.libc_ver = lambda: ("", "")
from uqflow.cli.app import main
main()
"""


@pytest.mark.parametrize(
    ("method", "flags", "first"),
    [
        ("mri-ut", "--method linear", "import psutil"),  # which has its own code for each system
        ("ptv-uq", "--recon triangulation --self-calibration 0 --no-report", "import psutil"),
        ("piv-pressure", "--no-report", ""),
    ],
)
def test_a_method_runs_without_the_unix_modules(tmp_path, method, flags, first):
    source = RELEASED / f"{method[:3]}-v1.h5"
    command = [sys.executable, "-c", WITHOUT_UNIX.format(first=first), method, source]
    done = subprocess.run(
        [*command, "-o", tmp_path / "r.h5", *flags.split()], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "r.json").read_text())["method"] == method
    assert {path.stem for path in tmp_path.iterdir()} == {"r"}


def printed_in(encoding, monkeypatch, *arguments):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    return run([*map(str, arguments)]), stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["cp1252", "cp850"])
def test_a_narrow_console_gets_words_for_symbols(monkeypatch, encoding):
    for command in COMMANDS:
        assert printed_in(encoding, monkeypatch, command, "--help")[0] == 0
    assert "k-space -> velocity" in printed_in(encoding, monkeypatch, "--help")[1]
    assert printed_in(encoding, monkeypatch, "inspect", RELEASED / "piv-v1.result.h5")[0] == 0
    status, text = printed_in(encoding, monkeypatch, "inspect", "πλ₁.h5")
    assert status == 2 and "pilambda1.h5" in text


def test_wildcards_are_expanded_where_the_shell_did_not(uqflow):
    for name, value in (("a", 1.0), ("b", 2.0)):
        Path(f"{name}.csv").write_text(f"label,value,std\n{name},{value},1\n")
    uqflow("compare", "*.csv", "-o", "c.json", "--no-report")
    assert json.loads(Path("c.json").read_text())["consensus"]["value"] == pytest.approx(1.5)
    assert "matches 2 files" in uqflow("inspect", "?.csv", status=2).stderr
    shutil.copy(RELEASED / "piv-v1.h5", "run[1].h5")
    assert "run[1].h5" in uqflow("inspect", "run*.h5").stdout
    assert "run[1].h5" in uqflow("inspect", "run[1].h5").stdout


@pytest.mark.parametrize("module", [mri, piv, ptv])
@pytest.mark.parametrize("options", [{}, {"mode": "r+"}, {"locking": True}, {"locking": False}])
def test_a_measurement_that_h5py_has_open_is_read(tmp_path, module, options):
    path = Path(shutil.copy(RELEASED / f"{module.__name__[-3:]}-v1.h5", tmp_path))
    module.write_measurement(tmp_path / "closed.h5", module.read_measurement(path))
    with h5py.File(path, **options):
        module.write_measurement(tmp_path / "open.h5", module.read_measurement(path))
    assert (tmp_path / "open.h5").read_bytes() == (tmp_path / "closed.h5").read_bytes()


def test_xarray_and_uqflow_share_a_result_in_either_order():
    path = RELEASED / "piv-v1.result.h5"
    with xarray.open_dataset(path, engine="h5netcdf") as theirs, open_result(path) as ours:
        assert ours["x"].tolist() == theirs["x"].values.tolist()
    with open_result(path) as ours, xarray.open_dataset(path, engine="h5netcdf") as theirs:
        assert ours["x"].tolist() == theirs["x"].values.tolist()
