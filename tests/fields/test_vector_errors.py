"""The error sources of bare vectors."""

import numpy as np
import pytest

import uqflow
from tests.piv.flows import rms, taylor_green
from uqflow.core.result import Label, Result
from uqflow.fields.vectors.errors import velocity_errors


def test_bare_vectors_get_their_std_and_the_windows_correlation():
    noisy, clean = (taylor_green((48, 52), 3, overlap=0.5, seed=seed)[0] for seed in (0, None))
    fields = Result("vectors")
    for name in "xy":
        fields.put(name, Label((name,), "m", ""), getattr(noisy, name))
    for name in "uv":
        fields.put(name, Label(("t", "y", "x"), "m s-1", ""), getattr(noisy, name))
    fields.errors = velocity_errors(fields, 0.5)
    step = uqflow.propagate(lambda f: np.diff(f["u"]), fields, samples=4)
    assert rms(step.std) == pytest.approx(rms(np.diff(noisy.u - clean.u)), rel=0.1)
    assert "estimated" in fields.warnings[0]
