"""What a release wrote still opens, and what a program read from it is still written."""

import json
import shutil
from importlib import import_module

import h5py
import numpy as np
import pytest

from tests.conftest import ROOT
from uqflow.formats.result import open_result

RESULTS = sorted((ROOT / "tests/released").glob("*.result.h5"))
SETTINGS = {
    "mri": "MriSettings",
    "ptv": "PtvSettings",
    "piv": "PivSettings",
    "correlation": "CorrelationSettings",
}


def measurement_of(path):
    return path.with_name(path.name.replace(".result", ""))


def keys_of(value, above=()):
    """The path of every key in nested tables."""
    for key, item in value.items() if isinstance(value, dict) else ():
        yield (*above, key)
        yield from keys_of(item, (*above, key))


@pytest.mark.parametrize("path", RESULTS, ids=lambda path: path.name)
def test_a_released_result_opens_whole(uqflow, tmp_path, path):
    shutil.copy(path, "r.h5")
    uqflow("report", "r.h5", "--export", "csv")
    again = json.loads((tmp_path / "r.json").read_text())
    with h5py.File(path) as file, open_result(path) as result:
        written = json.loads(file.attrs["summary"])
        assert {key: again[key] for key in written} == written
        for name in result.labels:
            assert np.array_equal(result[name], file[name][()], equal_nan=True)
    says_what_it_covers = "format version 1" in (tmp_path / "r.html").read_text()
    assert says_what_it_covers == (written["format_version"] == 1)


@pytest.mark.parametrize(
    "path", [path for path in RESULTS if measurement_of(path).exists()], ids=lambda path: path.name
)
def test_a_released_measurement_and_its_settings_give_every_field_and_key_again(path):
    kind = path.name.partition("-")[0]
    engine = import_module(f"uqflow.{kind}")
    measurement = import_module(f"uqflow.formats.{kind}").read_measurement(measurement_of(path))
    with open_result(path) as old:
        stated = {key: value for key, value in old.settings.items() if value is not None}
        stated.pop("method", None)  # the file has what 'auto' took, and a finding says why
        old.findings.pop("median_snr", None)  # in one file, but no release writes it
        new = engine.analyse(measurement, getattr(engine, SETTINGS[kind]).parse(stated))
        assert {name: new.labels.get(name) and new.labels[name].dims for name in old.labels} == {
            name: label.dims for name, label in old.labels.items()
        }
        for part in ("findings", "settings", "measurands"):
            assert set(keys_of(getattr(old, part))) <= set(keys_of(getattr(new, part)))
