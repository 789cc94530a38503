import numpy as np
import pytest
import sigmf
from formats.streams import AIR, bits, running

from rxpipe import UsageError
from rxpipe.blocks.sinks.bits_file import BitsFile
from rxpipe.blocks.sources.recording import Recording
from rxpipe.errors import RunError

FRAME_BITS = AIR.frame_blocks * AIR.users * AIR.data_samples * 4


def write(path, *messages, force=False):
    with running(BitsFile(path=str(path), force=force)) as sink:
        for message in messages:
            sink.process(bits=message)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(("hard", "datatype", "content"), [(False, "rf32_le", "llrs"), (True, "ru8", "bits")])
def test_the_files_are_sigmf_and_record_gaps(hard, datatype, content, tmp_path):
    sent = [bits(1, 2, hard), bits(3, 1, hard), bits(9, 1, hard)]
    write(tmp_path / "out", *sent)
    recording = sigmf.fromfile(tmp_path / "out.sigmf-meta")
    recording.validate()
    assert [recording.get_global_field(key) for key in ("core:datatype", "rxpipe:content")] == [datatype, content]
    places = [(capture["core:sample_start"], capture["core:global_index"]) for capture in recording.get_captures()]
    assert places == [(0, FRAME_BITS), (3 * FRAME_BITS, 9 * FRAME_BITS)]
    assert recording.sample_count == 4 * FRAME_BITS
    assert (tmp_path / "out.sigmf-data").read_bytes() == b"".join(message.values.tobytes() for message in sent)
    variance = np.concatenate([message.variance for message in sent])
    np.testing.assert_array_equal(np.fromfile(tmp_path / "out.variance.f32", "<f4"), variance.ravel())


@pytest.mark.parametrize("suffix", [".sigmf-meta", ".sigmf-data", ".variance.f32"])
def test_an_existing_file_is_refused_by_the_name_of_the_setting(suffix, tmp_path):
    (tmp_path / f"out{suffix}").write_text("old")
    sink = BitsFile(path=str(tmp_path / "out"))
    assert tmp_path / f"out{suffix}" in sink.files()
    with pytest.raises(UsageError, match="force = true"):
        sink.check(AIR)


def test_force_replaces_an_output_only_once_data_comes(tmp_path):
    write(tmp_path / "out", bits(0, 3))
    before = contents(tmp_path)
    write(tmp_path / "out", force=True)
    write(tmp_path / "new")
    assert contents(tmp_path) == before
    write(tmp_path / "out", bits(0, 1, hard=True), force=True)
    assert len(contents(tmp_path)["out.sigmf-data"]) == FRAME_BITS


def test_a_file_holds_one_kind_of_value(tmp_path):
    with pytest.raises(RunError, match="from llrs to bits"):
        write(tmp_path / "out", bits(0, 1), bits(1, 1, hard=True))


def test_bits_are_refused_as_an_input(tmp_path):
    write(tmp_path / "out", bits(0, 1))
    with pytest.raises(UsageError, match="holds llrs"):
        Recording(path=str(tmp_path / "out")).air_settings()
