import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rxpipe.blocks.formats.pmt import PmtCutError, PmtError, pmt_bytes, read_pmt

# As GNU Radio 3.10 serialises them.
KNOWN = {
    "0907020001640c000000020300000001044000000000000000"
    "09070200016209070200016304400400000000000006090702000161030000000106": {"a": 1, "b": {"c": 2.5}, "d": (1, 2.0)},
    "0a080000000201003f80000040000000": np.array([1, 2]),
    "0a0a0000000101003f80000040000000": np.array([1 + 2j]),
    "0a030000000201000001fffe": np.array([1, -2]),
    "070200016b0d0000010000000000": ("k", 2**40),
    "0500000000000000003ff0000000000000": 1j,
    "08000000020000": [True, True],
}


@pytest.mark.parametrize("text", KNOWN)
def test_reads_what_gnu_radio_writes_and_notices_a_cut(text):
    data = bytes.fromhex(text)
    value, end = read_pmt(memoryview(b"ab" + data + b"\x07\x07\x02"), 2)
    np.testing.assert_equal(value, KNOWN[text])
    assert end == 2 + len(data)
    for length in range(len(data)):
        with pytest.raises(PmtCutError):
            read_pmt(data[:length])


def test_reads_back_what_it_writes():
    value = {f"key {n}": (n - 2, 0.5, "é", None, False) for n in range(500)}
    assert read_pmt(pmt_bytes(value))[0] == value


def test_refuses_endless_nesting():
    with pytest.raises(PmtError, match="nested"):
        read_pmt(b"\x07" * 10000)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.lists(st.integers(0, 14), max_size=40).map(bytes))
def test_any_bytes_give_a_value_or_a_clear_error(data):
    with contextlib.suppress(PmtError):
        assert 0 < read_pmt(data)[1] <= len(data)
