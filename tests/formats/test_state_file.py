"""The file of saved state, whatever is in it."""

import json
import zlib
from pathlib import Path

import numpy as np
import pytest

from rxpipe import UsageError
from rxpipe.runtime.state_file import read_state

STORED = Path(__file__).parent / "stored/1/gst.state"


def sealed(header, arrays=b""):
    content = b"rxpipe-state 1\n" + header + b"\n" + arrays
    return content + zlib.crc32(content).to_bytes(4, "little")


def with_array(dtype, shape, arrays=b""):
    block = {"kind": "Mine", "settings": {}, "arrays": {"x": {"dtype": dtype, "shape": shape}}}
    return sealed(json.dumps({"air": {}, "blocks": {"mine": block}}).encode(), arrays)


def test_a_file_made_as_the_manual_says_opens(tmp_path):
    (path := tmp_path / "state").write_bytes(with_array("<i2", [2, 1], b"\1\0\0\1"))
    assert read_state(path).blocks["mine"].arrays["x"].tolist() == [[1], [256]]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is not a saved state"),
        (b"rxpipe-state 2\n", "has version 2"),
        (with_array("|O", [1], bytes(8)), "is damaged"),
        (with_array("<f8", [2**32, 2**32]), "more than the limit"),
        (with_array("<f8", [2**28]), "it should have 2,147,"),
        (with_array("<f8", [-1]), "is damaged"),
        (with_array("<f8", [0, *[2**32] * 7]), "is damaged"),
        (sealed(b'{"air": {"x": ' + b"[" * 100000), "is damaged"),
    ],
    ids=range(8),
)
def test_bad_files_are_named(content, words, tmp_path):
    (path := tmp_path / "state").write_bytes(content)
    with pytest.raises(UsageError, match=words):
        read_state(path)


def test_any_cut_changed_or_random_bytes_give_a_clear_error(tmp_path):
    random, good, path = np.random.default_rng(1), STORED.read_bytes(), tmp_path / "state"
    for place in random.integers(len(good), size=100):
        changed = good[:place] + bytes([good[place] ^ int(random.integers(1, 256))]) + good[place + 1 :]
        for content in good[:place], changed, random.bytes(place), good[:place] + random.bytes(len(good) - place + 1):
            path.write_bytes(content)
            with pytest.raises(UsageError, match=path.name):
                read_state(path)


def test_any_header_with_a_right_checksum_opens_or_gives_a_clear_error(tmp_path):
    random, path, refused = np.random.default_rng(2), tmp_path / "state", 0
    _, header, arrays = STORED.read_bytes()[:-4].split(b"\n", 2)
    words = [b"", b"-1", b"1e999", b"9" * 30, b"null", b"[]", b"{}", b'"', b"\xff", b",0", b"\\ud800"]
    for place in random.integers(len(header), size=500):
        changed = header[:place] + words[random.integers(len(words))] + header[place + random.integers(4) :]
        path.write_bytes(sealed(changed, arrays))
        try:
            blocks = read_state(path).blocks.values()
            assert sum(array.nbytes for block in blocks for array in block.arrays.values()) == len(arrays)
        except UsageError:
            refused += 1
    assert 0 < refused < 500
