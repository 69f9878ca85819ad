"""Result files with errors of a known size, made without any engine."""

import json
from pathlib import Path

import h5py
import numpy as np

from uqflow.core.result import Label
from uqflow.formats.result import create_result, sha256_of
from uqflow.formats.truth import write_truth
from uqflow.uncertainty.measurand import BudgetLine, evaluate


def measurand(value, std, unit="m3 s-1", **options):
    return evaluate(value, unit, [BudgetLine("Noise", "A", std, unit)], 0.95, **options)


def save_truth(truth, path="truth.h5"):
    h5py.File(path, "w").close()
    write_truth(Path(path), {name: (np.asarray(v), unit) for name, (v, unit) in truth.items()})


def save_result(fields, path="result.h5", method="mri-ut", source="truth.h5", **parts):
    """``fields`` maps a name to its values, its comma-separated axes and its unit."""
    with create_result(Path(path), method) as result:
        for name, (values, dims, unit) in fields.items():
            result.put(name, Label(tuple(dims.split(",")), unit, name), values)
        if Path(source).exists():
            result.provenance = {"input": source, "input_sha256": sha256_of(Path(source))}
        for name, part in parts.items():
            setattr(result, name, part)


def read_json(path):
    def refuse(constant):
        raise ValueError(f"{constant} is not JSON")

    return json.loads(Path(path).read_text(encoding="utf-8"), parse_constant=refuse)
