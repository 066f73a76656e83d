import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigtool.rig.bus.spike_format import decode, encode
from rigtool.rig.errors import MalformedMessage

GOOD = {"rigtool": 1, "seq": 4, "time_s": 10, "spikes": {"a": [9.5, 9], "quiet": []}}
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=6,
)


def decode_with(**changes):
    """Return the spikes of the good message with some of its keys changed."""
    return decode(json.dumps({**GOOD, **changes}).encode(), 0.0)[0]


def test_a_message_is_read_and_unknown_keys_are_ignored():
    spikes = decode_with(extra="later")
    assert (spikes.seq, spikes.now_s, spikes.complete_s) == (4, 10, 10)
    assert spikes.units == ["a", "quiet"] and spikes.times_s.tolist() == [9.5, 9]


@given(st.dictionaries(st.text(min_size=1, max_size=9), st.lists(st.floats(0, 10))))
def test_round_trip(trains):
    assert json.loads(encode(decode_with(spikes=trains)))["spikes"] == trains


@given(st.binary())
def test_any_bytes_are_refused_politely(data):
    with pytest.raises(MalformedMessage):
        decode(data, 0.0)


@given(st.sampled_from([*GOOD, "now_s", "edges"]), JSON)
def test_any_value_is_refused_or_read_as_finite_numbers(key, value):
    with suppress(MalformedMessage):
        spikes = decode_with(**{key: value})
        assert np.isfinite([spikes.now_s, spikes.complete_s, *spikes.times_s]).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rigtool": 2}, "version 2"),
        ({"time_s": float("nan")}, "time_s"),
        ({"spikes": {"a": [300_000]}}, "seconds"),
        ({"edges": [[1.0, 2]]}, "edges"),
    ],
)
def test_the_problem_is_named(changes, words):
    with pytest.raises(MalformedMessage, match=words):
        decode_with(**changes)
