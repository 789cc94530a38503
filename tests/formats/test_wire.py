import contextlib

import msgpack
import numpy as np
import pytest
from formats.streams import slot_samples
from hypothesis import given, settings
from hypothesis import strategies as st

from rxpipe import UsageError
from rxpipe.blocks.formats.address import receiving_address, sending_address
from rxpipe.blocks.formats.wire import Malformed, decode_slots

HEADER = {"version": 1, "kind": "slots", "start": 7, "first": 5, "dtype": "cf32", "shape": [2, 4, 4]}
SAMPLES = slot_samples(5, 2).tobytes()
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=5,
)


@pytest.mark.parametrize("offset", [0, 1])
def test_samples_are_copied_only_to_align_them(offset):
    buffer = np.frombuffer(bytes(offset) + SAMPLES, np.uint8)
    _, samples = decode_slots([msgpack.packb(HEADER), buffer[offset:].data])
    np.testing.assert_array_equal(samples, slot_samples(5, 2), strict=True)
    assert samples.flags.aligned and np.shares_memory(samples, buffer) == (offset == 0)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "upgrade rxpipe"),
        ({"kind": "estimates"}, "its kind is 'estimates'"),
        ({"start": None}, "has no 'start'"),
        ({"first": -1}, "outside"),
        ({"first": 1.0}, "no int"),
        ({"dtype": "cu8"}, "not cf32 or ci16"),
        ({"dtype": "ci16"}, "has 256 bytes of samples.* takes 128"),
        ({"shape": [8, 4]}, "is not .slots, subcarriers, channels."),
        ({"shape": [2**60, 2**60, 4]}, "has 256 bytes"),
        ({"end": True}, "more than a header"),
    ],
)
def test_a_malformed_message_says_what_is_wrong(change, cause):
    with pytest.raises(Malformed, match=cause):
        decode_slots([msgpack.packb(HEADER | change), SAMPLES])


def test_unknown_header_keys_are_ignored():
    assert decode_slots([msgpack.packb(HEADER | {"note": "x"}), SAMPLES]).header.first == 5


@settings(derandomize=True, deadline=None, max_examples=400)
@given(
    st.binary()
    | st.dictionaries(st.sampled_from([*HEADER, "end", "radio", "air"]), VALUES, max_size=2).map(
        lambda change: msgpack.packb(HEADER | change)
    )
)
def test_any_header_is_read_or_called_malformed(header):
    with contextlib.suppress(Malformed):
        assert decode_slots([header, SAMPLES]).samples.tobytes() == SAMPLES


@pytest.mark.parametrize(
    "text", ["tcp://127.0.0.1", "tcp://:5", "tcp://127.0.0.1:0", "tcp://[::1]:70000", "ipc://", "x"]
)
def test_a_bad_address_is_refused_with_an_example(text):
    with pytest.raises(UsageError, match="tcp://HOST:PORT"):
        receiving_address(text)


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.example"])
def test_an_address_beyond_loopback_needs_expose(host):
    with pytest.raises(UsageError, match="expose = true"):
        sending_address(f"tcp://{host}:5555", expose=False)
    assert sending_address(f"tcp://{host}:5555", expose=True).endpoint == f"tcp://{host}:5555"


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost", "[::1]"])
def test_loopback_needs_no_expose(host):
    assert sending_address(f"tcp://{host}:5555", expose=False).local


def test_an_ipc_path_must_be_able_to_hold_a_socket(tmp_path):
    (tmp_path / "file").write_text("kept")
    for path, cause in [("file", "not a socket"), ("absent/s", "does not exist"), ("s" * 200, "too long")]:
        with pytest.raises(UsageError, match=cause):
            sending_address(f"ipc://{tmp_path}/{path}", expose=False)
