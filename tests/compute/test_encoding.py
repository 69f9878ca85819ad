import json
import pickle
import struct
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

from uqflow.compute.encoding import decode, encode
from uqflow.uncertainty.moments import Moments

NUMBERS = st.sampled_from(["?", "u1", "<i8", "<f4", ">f8", "<c8", "<c16"])


def through_a_checkpoint(value):
    return decode(b"".join(encode(value)))


def through_a_cluster(value):
    pytest.importorskip("cloudpickle")
    from uqflow.compute.payloads import pack

    return pickle.loads(pack(value))


@st.composite
def views(draw):
    array = draw(npst.arrays(NUMBERS, npst.array_shapes(min_dims=0, min_side=0)))
    array = array.transpose(draw(st.permutations(range(array.ndim))))
    array = array[(*(draw(st.slices(size)) for size in array.shape), ...)]
    return np.broadcast_to(array, (3, *array.shape)) if draw(st.booleans()) else array


@pytest.mark.parametrize("travel", [through_a_checkpoint, through_a_cluster])
@given(views())
def test_any_view_keeps_its_bits_and_its_layout(travel, array):
    back = travel(array)
    assert (back.dtype, back.shape, back.tobytes()) == (array.dtype, array.shape, array.tobytes())
    assert array.flags.c_contiguous or back.strides == array.strides


@pytest.mark.parametrize("travel", [through_a_checkpoint, through_a_cluster])
def test_sums_over_a_view_are_the_same_afterwards(travel):
    view = np.random.default_rng(0).random((50, 4000), np.float32)[:, ::2].T
    assert not np.array_equal(view.copy().sum(axis=0), view.sum(axis=0))
    assert np.array_equal(travel(view).sum(axis=0), view.sum(axis=0))


def test_containers_and_scalars_keep_their_types():
    scalars = (None, True, 2**80, -0.0, np.inf, 1 - 2j, "σ", np.float32(0.1), np.float64(2))
    value = {"a": [scalars], (1, 2): {3: np.bool_(True)}, "records": np.zeros(2, "i4,(2,)f8")}
    assert repr(through_a_checkpoint(value)) == repr(value)


def test_a_uqflow_dataclass_comes_back_whole():
    moments = Moments.of(np.random.default_rng(0).normal(size=(5, 3)))
    back = through_a_checkpoint(moments)
    assert type(back) is Moments and back.count == 5
    assert np.array_equal(back.std(), moments.std())


@dataclass
class Foreign:
    value: int


@pytest.mark.parametrize("value", [Foreign(1), np.array([None]), print, np.ma.zeros(2)])
def test_what_would_need_a_pickle_is_refused(value):
    with pytest.raises(TypeError, match="cannot be stored"):
        encode(value)


@pytest.mark.parametrize(
    "tree",
    [
        ["record", "subprocess", "Popen", {}],
        ["record", __name__, "Foreign", {"value": 1}],
        ["record", "uqflow.compute.encoding", "NDArray", {}],
        ["record", "uqflow.not_imported", "Anything", {}],
        ["array", "|O", [1], [1], [8]],
        ["array", "<f8", [1000], [1000], [8]],
        ["set", []],
    ],
)
def test_reading_builds_nothing_but_data(tree):
    text = json.dumps(tree).encode()
    with pytest.raises(ValueError):
        decode(struct.pack("<Q", len(text)) + text + bytes(8))
