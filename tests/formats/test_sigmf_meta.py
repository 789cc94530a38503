import contextlib
import tempfile
from pathlib import Path

import pytest
from formats.streams import AIR, edit_meta, record
from hypothesis import given, settings
from hypothesis import strategies as st

from rxpipe import Air, UsageError
from rxpipe.blocks.formats.names import FileNames
from rxpipe.blocks.formats.sigmf_meta import Capture, read_metadata
from rxpipe.blocks.formats.wire import stated_air

START, INDEX = "core:sample_start", "core:global_index"
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["name", "version", START, INDEX]), inner)
    ),
    max_leaves=6,
)
KEYS = ["core:datatype", "core:version", "core:num_channels", "core:extensions", "rxpipe:air", "rxpipe:content"]


@pytest.fixture
def names(tmp_path):
    return FileNames(record(tmp_path / "rec", [(0, 2)]))


@pytest.mark.parametrize(
    ("fields", "captures", "cause"),
    [
        ({"core:datatype": "rf32_le"}, None, '"rf32_le" is real-valued'),
        ({"core:datatype": "cf16_le"}, None, '"cf16_le" is not a SigMF type'),
        ({"core:datatype": None}, None, "core:datatype is missing"),
        ({"core:num_channels": "4"}, None, 'core:num_channels is "4"'),
        ({"core:version": "2.0.0"}, None, "Upgrade rxpipe"),
        ({"core:extensions": [{"name": "rxpipe", "version": "1.1.0"}]}, None, "version is 1.1.0, newer"),
        ({"core:extensions": [{"name": "other", "optional": False}]}, None, "requires the extension 'other'"),
        ({"core:trailing_bytes": -8}, None, "core:trailing_bytes is -8"),
        ({"core:metadata_only": True}, None, "without samples"),
        ({"core:dataset": "../other.dat"}, None, "bare name of a file"),
        ({"core:offset": 5}, [{START: 9}], "may or may not include core:offset"),
        ({"rxpipe:air": {"user": 4}}, None, "Did you mean 'users'"),
        ({"rxpipe:content": "estimates"}, None, "holds estimates"),
        ({}, [{START: 0, "core:header_bytes": 0.5}], "core:header_bytes is 0.5"),
        ({}, [{}], "core:sample_start is missing"),
        ({}, [{START: 0, INDEX: -1}], "core:global_index is -1"),
        ({}, [{START: 5}, {START: 0}], "Sort them"),
        ({}, [{START: 0, INDEX: 24}, {START: 12}], "core:global_index of at least 36"),
    ],
)
def test_metadata_that_would_be_misread_is_refused(names, fields, captures, cause):
    edit_meta(names.stem, fields, captures)
    with pytest.raises(UsageError) as caught:
        read_metadata(names)
    assert cause in str(caught.value) and str(names.meta) in str(caught.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"", "not valid JSON"),
        (b'{\n"global": {', "line 2"),
        (b"[" * 10**5, "JSON"),
        (b"[]", "not SigMF"),
        (b'"\xe9"', "UTF-8"),
    ],
    ids=["empty", "cut", "deep", "list", "code page"],
)
def test_broken_json_is_refused(names, text, cause):
    names.meta.write_bytes(text)
    with pytest.raises(UsageError, match=cause):
        read_metadata(names)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_saved_by_a_windows_editor_opens(names, encoding):
    names.meta.write_bytes(names.meta.read_text().replace("\n", "\r\n").encode(encoding))
    assert read_metadata(names).air == stated_air(AIR)


def test_whole_numbers_may_have_a_point(names):
    edit_meta(names.stem, {"rxpipe:air": {"users": 4.0, "slot_rate": 7000.0}})
    assert Air(**read_metadata(names).air) == Air(users=4, slot_rate=7000.0)


@pytest.mark.parametrize("rate", ["1e6", 0, float("nan")])
def test_an_unusable_sample_rate_is_a_warning(names, rate):
    edit_meta(names.stem, {"core:sample_rate": rate})
    meta = read_metadata(names)
    assert meta.sample_rate is None and "core:sample_rate" in meta.warnings[0]


def test_only_a_jump_in_the_index_is_a_gap(names):
    edit_meta(names.stem, captures=[{START: 0}, {START: 5}, {START: 7, INDEX: 9}, {START: 8, INDEX: 10.0}])
    assert read_metadata(names).captures == [Capture(0, 0), Capture(7, 9)]


@settings(derandomize=True, deadline=None, max_examples=100)
@given(fields=st.dictionaries(st.sampled_from(KEYS), JSON, max_size=1), captures=JSON)
def test_any_json_is_read_or_clearly_refused(fields, captures):
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(UsageError):
        path = record(Path(folder, "rec"), [(0, 1)])
        edit_meta(path, fields, captures)
        meta = read_metadata(FileNames(path))
        assert meta.channels >= 1 and meta.captures == sorted(set(meta.captures))
