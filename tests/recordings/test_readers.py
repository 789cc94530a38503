"""Where each format's samples lie, and what is refused."""

import contextlib
import json
import os
import subprocess

import numpy as np
import pytest
import scipy.io.wavfile
import sigmf
from numpy.testing import assert_array_equal, assert_equal
from recordings import saving as save
from recordings.saving import contents, opened, refusal

from rxpipe import UsageError
from rxpipe.errors import RunError
from support.radios import SYSTEM_PYTHON, gnuradio_environment, need_gnuradio

X = save.noise()
START, INDEX, TIME = "core:sample_start", "core:global_index", "core:datetime"


def cut(path, missing):
    os.truncate(path, os.path.getsize(path) - missing)
    return path


def test_header_bytes_are_not_read_as_samples(tmp_path):
    meta = save.sigmf_with_headers(tmp_path / "r", X[:8, :1], [0, 4])
    assert_equal(contents(opened(meta)), {0: X[:8, :1]})
    assert_equal(contents(opened(tmp_path / "r.dat", datatype="cf32")), {0: X[:8, :1]})


def test_a_header_is_found_whatever_the_name_and_the_declared_type(tmp_path):
    for path in (
        save.wav(tmp_path / "a", X, "<f4"),
        save.npy(tmp_path / "b.npy", X),
        save.gnuradio(tmp_path / "c", [(X, 0)]),
    ):
        assert_equal(contents(opened(path.rename(tmp_path / "r.cf32"), datatype="cf32")), {0: X})


@pytest.mark.parametrize("level", [3, 300, 20000])
def test_16_bit_samples_declared_as_floats_are_doubted(tmp_path, level):
    samples = save.noise(2000) * level / 32768
    meta = save.sigmf(tmp_path / "r", samples, "ci16_le", {"core:datatype": "cf32_le"})
    for path in meta, save.raw(tmp_path / "r.cf32", samples, "<i2"):
        assert "does not look like cf32_le" in refusal(path) and "source.datatype=ci16_le" in refusal(path)
        assert opened(path, datatype="ci16_le").encoding.name == "ci16_le"


def test_other_wrong_types_are_doubted(tmp_path):
    floats = save.noise(2000) * np.float32(0.7371)
    assert "source.datatype=cf32_le" in refusal(save.raw(tmp_path / "r.cs16", floats + 1e-3 * save.noise(2000, seed=2)))
    assert "other byte order (cf32_be)" in refusal(save.raw(tmp_path / "r.cf32", floats, ">f4"))


def test_unusual_but_true_samples_are_not_doubted(tmp_path):
    with_nan = X.copy()
    with_nan[:, 0] = np.nan
    symbols = 0.5 * (np.sign(X.real + 1e-3) + 1j * np.sign(X.imag + 1e-3)) + save.noise(seed=2) / 20
    for samples, part in (with_nan, "<f4"), (0 * X, "<f4"), (X * 1e-12, "<f4"), (symbols, "<i2"), (0 * X, "<i2"):
        assert opened(save.raw(tmp_path / ("r.cf32" if part == "<f4" else "r.cs16"), samples, part)).length == X.size


def test_an_unknown_raw_type_names_the_option(tmp_path):
    path = save.raw(tmp_path / "usrp_samples.dat", X, "<i2")
    assert "--set source.datatype=" in refusal(path)
    assert "source.datatype cannot be 'int12'" in refusal(path, datatype="int12")
    assert_equal(contents(opened(path, datatype="sc16", channels=4)), {0: X})


def test_real_valued_data_is_refused(tmp_path):
    scipy.io.wavfile.write(tmp_path / "mono.wav", 8000, X.real[:, 0])
    for path in (
        save.sigmf(tmp_path / "r", X, "rf32_le"),
        tmp_path / "mono.wav",
        save.npy(tmp_path / "r.npy", X.real),
        save.mat_5(tmp_path / "5.mat", rx=X.real),
        save.mat_73(tmp_path / "73.mat", rx=X.real),
        save.gnuradio(tmp_path / "gr.dat", [(X, 0)], cplx=False),
    ):
        assert "real-valued" in refusal(path)


@pytest.mark.parametrize("first", [False, True])
def test_an_array_of_integer_pairs_needs_its_type_named(tmp_path, first):
    path = save.npy(tmp_path / "r.npy", save.pairs(X.T if first else X, "<i2"))
    assert "source.datatype=ci16_le" in refusal(path)
    assert_equal(contents(opened(path, datatype="cs16")), {0: X})


@pytest.mark.parametrize("write", [save.mat_5, save.mat_73])
def test_an_ambiguous_matlab_file_names_the_options(tmp_path, write):
    path = write(tmp_path / "r.mat", rx=X[:4], tx=X, cube=X.reshape(2, -1, 4), gain=X.real)
    assert "--set source.variable=" in refusal(path)
    assert "Did you mean 'rx'" in refusal(path, variable="RX")
    assert "real-valued" in refusal(path, variable="gain")
    assert "shape (2, 500, 4)" in refusal(path, variable="cube")
    assert "source.antenna_axis=first" in refusal(path, variable="rx")
    assert_equal(contents(opened(path, variable="rx", antenna_axis="first")), {0: X[:4].T})
    assert_equal(contents(opened(path, variable="rx", antenna_axis="last")), {0: X[:4]})


def test_options_that_contradict_a_file_are_refused(tmp_path):
    path = save.wav(tmp_path / "r.wav", X)
    assert "Leave source.datatype out" in refusal(path, datatype="cf32")
    assert "Leave source.channels out" in refusal(path, channels=2)


def test_an_archive_of_several_recordings_needs_a_choice(tmp_path):
    save.sigmf(tmp_path / "a", X[:, :1]), save.sigmf(tmp_path / "b", X[:, 1:])
    path = save.packed(tmp_path)
    assert "--set source.member=a" in refusal(path)
    assert "no recording 'c'" in refusal(path, member="c")
    assert_equal(contents(opened(path, member="b")), {0: X[:, 1:]})
    assert_equal(contents(opened(path, member=["a", "b"])), {0: X})


def test_the_sigmf_librarys_own_archive_and_collection_open(tmp_path):
    metas = [save.sigmf(tmp_path / f"r{n}", X[:, 2 * n : 2 * n + 2]) for n in range(2)]
    sigmf.fromfile(str(metas[0])).archive(str(tmp_path / "packed.sigmf"))
    sigmf.SigMFCollection([meta.name for meta in metas], base_path=tmp_path).tofile(str(tmp_path / "both"))
    assert_equal(contents(opened(tmp_path / "packed.sigmf")), {0: X[:, :2]})
    assert_equal(contents(opened(tmp_path / "both.sigmf-collection")), {0: X})


@pytest.mark.parametrize("starts", [(0, 10), (500, 510)], ids=["from the file's start", "with the offset"])
def test_an_offset_places_the_file_in_the_stream(tmp_path, starts):
    captures = [{START: starts[0]}, {START: starts[1], INDEX: 600}]
    meta = save.sigmf(tmp_path / "r", X, fields={"core:offset": 500}, captures=captures)
    assert_equal(contents(opened(meta)), {500: X[:10], 600: X[10:]})


@pytest.mark.parametrize(("later", "broken"), [("00.000500001Z", False), ("00.000600000Z", True), ("02Z", True)])
def test_a_capture_whose_time_jumps_is_not_joined(tmp_path, later, broken):
    captures = [{START: 0, TIME: "2024-05-01T10:00:00.000000Z"}, {START: 500, TIME: f"2024-05-01T10:00:{later}"}]
    meta = save.sigmf(tmp_path / "r", X, fields={"core:sample_rate": 1e6}, captures=captures)
    assert opened(meta).stretches == ([(0, 500, False), (500, 1000, True)] if broken else [(0, 1000, False)])


@pytest.mark.parametrize("detached", [False, True])
def test_only_a_jump_in_gnu_radios_time_is_a_gap(tmp_path, detached):
    segments = [(X[:0], 0), (X[:100], 999_950), (X[100:130], 1_000_050), (X[130:200], 1_001_080), (X[200:], 5)]
    recorded = opened(save.gnuradio(tmp_path / "r.dat", segments, detached))
    assert recorded.stretches == [(0, 130, False), (1130, 1200, False), (1200, 2000, True)]
    assert_equal(contents(recorded), {0: X[:130], 1130: X[130:200], 1200: X[200:]})
    assert not recorded.warnings


@pytest.mark.parametrize("detached", [False, True])
def test_a_gnu_radio_file_that_was_not_closed_is_read_to_its_end(tmp_path, detached):
    recorded = opened(save.gnuradio(tmp_path / "r.dat", [(X, 0)], detached, bytes=0))
    assert_equal(contents(recorded), {0: X})
    assert "not closed" in recorded.warnings[0]


GNU_RADIO = """
import pmt
from gnuradio import blocks, gr
def tag(offset, fraction):
    time = pmt.make_tuple(pmt.from_uint64(1700000000), pmt.from_double(fraction))
    return gr.tag_utils.python_to_tag((offset, pmt.intern("rx_time"), time, pmt.PMT_F))
graph = gr.top_block()
samples = [n + 1j * a for n in range(250) for a in range(2)]
source = blocks.vector_source_c(samples, False, 2, [tag(0, .5), tag(130, .501)])
sinks = [blocks.file_meta_sink(16, name, 1e6, 1, blocks.GR_FILE_FLOAT, True, 100, pmt.make_dict(), name == "detached")
         for name in ("inline", "detached")]
for sink in sinks:
    graph.connect(source, sink)
graph.run()
for sink in sinks:
    sink.close()
"""


def test_gnu_radios_own_files_open(tmp_path):
    need_gnuradio()
    subprocess.run([SYSTEM_PYTHON, "-I", "-c", GNU_RADIO], cwd=tmp_path, env=gnuradio_environment(tmp_path), check=True)
    sent = np.arange(250)[:, None] + 1j * np.arange(2)
    for name in "inline", "detached", "detached.hdr":
        recorded = opened(tmp_path / name)
        assert (recorded.sample_rate, recorded.warnings) == (1e6, [])
        assert_equal(contents(recorded), {0: sent[:130], 1000: sent[130:]})


def test_files_side_by_side_are_aligned_and_lose_what_any_lacks(tmp_path):
    early = save.gnuradio(tmp_path / "a.dat", [(X[:300, :2], 999_990), (X[400:, :2], 1_000_390)])
    late = save.gnuradio(tmp_path / "b.dat", [(X[20:900, 2:], 1_000_010)])
    recorded = opened([early, late])
    assert_equal(contents(recorded), {20: X[20:300], 400: X[400:900]})
    assert "Only the 780 samples that all files have" in recorded.warnings[0]


def test_files_that_do_not_belong_together_are_refused(tmp_path):
    def beside(**changed):
        first = save.sigmf(tmp_path / "a", X, fields={"core:sample_rate": 1e6, "rxpipe:air": {"users": 2}})
        return refusal([first, save.sigmf(tmp_path / "b", X, **changed)])

    assert "one sample rate" in beside(fields={"core:sample_rate": 2e6})
    assert "air.users=3" in beside(fields={"rxpipe:air": {"users": 3}})
    assert "no moment in common" in beside(captures=[{START: 0, INDEX: 5000}])


def test_cut_streams_give_their_whole_samples_and_a_warning(tmp_path):
    for path in (
        save.raw(tmp_path / "r.cf32", X),
        save.wav(tmp_path / "r.wav", X, "<f4"),
        save.gnuradio(tmp_path / "r.dat", [(X[:500], 0), (X[500:], 500)]),
    ):
        recorded = opened(cut(path, 33), channels=4)
        assert_equal(contents(recorded), {0: X[:998]})
        assert "cut short" in recorded.warnings[0]


def test_cut_containers_are_refused(tmp_path):
    paths = [save.npy(tmp_path / "r.npy", X), save.mat_5(tmp_path / "5.mat", x=X), save.mat_73(tmp_path / "7.mat", x=X)]
    for suffix in "", ".gz", ".xz", ".zip":
        (folder := tmp_path / f"in{suffix}").mkdir()
        save.sigmf(folder / "r", X)
        paths.append(save.packed(folder, suffix))
    for path in paths:
        assert "cut short" in refusal(cut(path, path.stat().st_size // 2))


def test_a_wav_without_its_length_or_past_4_gib_is_read_to_its_end(tmp_path):
    path = save.wav(tmp_path / "r.wav", X)
    whole = path.read_bytes()
    path.write_bytes(whole[:40] + bytes(4) + whole[44:])
    assert_equal(contents(opened(path)), {0: X})
    path.write_bytes(whole)
    os.truncate(path, len(whole) + 2**32)
    assert opened(path).length == len(X) + 2**32 // 16


@pytest.mark.parametrize(
    "write",
    [
        save.wav,
        save.wav_24_rf64,
        save.npy,
        lambda path, x: save.gnuradio(path, [(x[:9], 0), (x[9:], 9)]),
        lambda path, x: (save.sigmf(path.with_name("r"), x), save.packed(path.parent, ".zip"))[1],
    ],
    ids=["wav", "rf64", "npy", "gnuradio", "zip"],
)
def test_any_damage_is_read_or_clearly_refused(tmp_path, write):
    path, random = write(tmp_path / "r.npy", X[:20]), np.random.default_rng(1)
    whole, outcomes = path.read_bytes(), set()
    for _ in range(200):
        damaged = bytearray(whole)
        damaged[random.integers(200)] = random.choice([0, 255, random.integers(256)])
        path.write_bytes(damaged[: random.choice([len(whole), random.integers(300)])])
        outcome = "refused"
        with contextlib.suppress(UsageError, RunError):
            outcome = contents(opened(path)) and "read"
        outcomes.add(outcome)
    assert outcomes == {"read", "refused"}


@save.needs_shared
def test_recordings_from_the_field_open():
    for name, shape in ("rx_mimo_data_08_02", (4166, 8)), ("simo_103_180_145", (4006, 2)):
        assert contents(opened(save.SHARED / f"renew/{name}.mat"))[0].shape == shape
    sent = np.arange(250)[:, None] + 1j
    assert_equal(
        contents(opened(save.SHARED / "gnuradio/file_meta_detached.dat")), {0: sent[:130], 500_000: sent[130:]}
    )
    meta = save.SHARED / "sigmf/nbiot/V16-beacon-NB-IoT-uplink.sigmf-meta"
    assert_array_equal(contents(opened(meta))[0][:, 0], sigmf.fromfile(str(meta)).read_samples())
    assert "real-valued" in refusal(save.SHARED / "sigmf/logo/sigmf_logo")
    for meta in save.SHARED.glob("sigmf/sigmf-rs/*.sigmf-meta"):
        real = json.loads(meta.read_text())["global"]["core:datatype"].startswith("r")
        assert ("real-valued" in refusal(meta)) == real
