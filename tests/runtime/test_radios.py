"""Blocks that run once for each radio: what they see, what they send, and where they may be connected."""

import resource
import zlib

import numpy as np
import pytest

from rxpipe import Air, Span, UsageError
from rxpipe.blocks.messages import Bins, Frames, Pilots, Slots
from rxpipe.errors import RunError
from rxpipe.runtime.endpoints import configured
from rxpipe.runtime.planner import make_plan
from support.runs import command, estimates, generate, run, with_radios

SMALL = "air.radios=3", "air.antennas=2", "air.users=2", "air.subcarriers=24"
LOOP = "listen -> fuse", "listen -> centre -> listen"
OWN_WORKERS = "listen.worker=radio"
PROCESSES = OWN_WORKERS, "run.placement=processes"


@pytest.mark.parametrize(("sample_type", "layout"), [("cf32", np.dtype("c8")), ("ci16", np.dtype(("i2", 2)))])
def test_a_radio_sees_its_own_antennas_alone(sample_type, layout, tmp_path):
    generate(tmp_path / "rec", *SMALL, f"traffic.sample_type={sample_type}", frames=20)
    samples = np.fromfile(tmp_path / "rec.sigmf-data", np.uint8).reshape(-1, 3, 2 * layout.itemsize)
    reports = run(with_radios(tmp_path), source=tmp_path / "rec")["per_radio"]["listen"]
    assert [report["checksum"] for report in reports] == [zlib.crc32(samples[:, r].tobytes()) for r in range(3)]


@pytest.mark.parametrize("shape", [(2, 3, 4, 6), (2, 3, 4, 6, 2)], ids=["complex64", "int16"])
def test_samples_are_cut_by_radio(shape):
    air, span = Air(radios=3, antennas=2), Span(5, 2)
    whole = np.arange(np.prod(shape)).reshape(shape).astype(np.complex64 if len(shape) == 4 else np.int16)
    parts = [
        Slots(span, whole[0]).at_radio(1, air).samples,
        Frames(span, whole).at_radio(1, air).samples,
        Bins(span, whole).at_radio(1, air).values,
        Pilots(span, whole, np.zeros(1), np.zeros(1)).at_radio(1, air).vectors,
    ]
    for part, wanted in zip(parts, [whole[0, :, :, 2:4], *[whole[:, :, :, 2:4]] * 3], strict=True):
        assert np.array_equal(part, wanted)
        assert part.flags.c_contiguous and not np.shares_memory(part, whole)
    assert Slots(span, None, "gap").at_radio(1, air).loss == "gap"


def test_a_radio_has_an_air_of_its_own_with_the_batch_of_the_run(tmp_path):
    assert Air(radios=4, antennas=128).batch_frames == 4 < Air(radios=1, antennas=128).batch_frames
    summary = run(with_radios(tmp_path), "air.radios=4", "air.antennas=128", frames=1)
    assert [report["air"] for report in summary["per_radio"]["listen"]] == [[1, 1, 4]] * 4
    assert "checksum" not in summary


@pytest.mark.parametrize(
    ("connect", "toys"),
    [
        ((), {}),
        (("listen -> relay -> fuse",), {"relay": "Passes"}),
        (("framer -> single -> fuse", "listen -> fuse"), {"single": "FrameByFrame", "fuse": "FusesAside"}),
        (("listen -> fuse", "listen -> watch"), {"watch": "WatchesRadios"}),
    ],
    ids=["first input", "radio to radio", "side input", "observer"],
)
def test_gathering_gives_what_a_central_block_gives(connect, toys, tmp_path):
    central = run(with_radios(tmp_path, per_radio=()), *SMALL, frames=20, output=tmp_path / "central")
    graph = with_radios(tmp_path, *connect, per_radio=("listen", "relay"), **toys)
    summary = run(graph, *SMALL, frames=20, output=tmp_path / "out")
    assert estimates(tmp_path / "out").tobytes() == estimates(tmp_path / "central").tobytes()
    assert np.count_nonzero(estimates(tmp_path / "out")) == 40 * 6
    assert summary["fronthaul"] == {"scalars_per_block": 6, "bytes_per_block": 48}
    assert "fronthaul" not in central


def test_a_loop_gives_the_same_for_every_placement(tmp_path):
    graph, outputs = with_radios(tmp_path, *LOOP, centre="Answers"), set()
    for placement, processes in ((), 1), ((OWN_WORKERS,), 1), (PROCESSES, 3):
        summary = run(graph, *SMALL, *placement, frames=160, output=tmp_path / "out")
        outputs.add(estimates(tmp_path / "out").tobytes())
        reports = summary["per_radio"]["listen"]
        assert [report["answered"] for report in reports] == [list(range(0, 144, 8))] * 3
        assert len({report["process"] for report in reports}) == processes
        # Up on two edges, and three scalars down to each radio for a batch of 16 blocks.
        assert summary["fronthaul"]["scalars_per_block"] == 2 * 6 + 3 * 3 / 16
    assert len(outputs) == 1


def test_an_answer_that_is_cut_by_radio_is_still_fronthaul(tmp_path):
    graph = with_radios(tmp_path, *LOOP, centre="AnswersInShares", listen="ListensForShares")
    assert run(graph, *SMALL, frames=16)["fronthaul"]["scalars_per_block"] == 2 * 6 + 3 / 16


@pytest.mark.parametrize(
    ("centre", "placement"), [("Answers", ()), ("Answers", PROCESSES), ("AnswersSlowly", (OWN_WORKERS,))], ids=str
)
def test_a_loop_runs_in_real_time(centre, placement, tmp_path):
    summary = run(with_radios(tmp_path, *LOOP, centre=centre), *SMALL, *placement, frames=500, realtime=True)
    assert summary["blocks"]["delivered"] + summary["blocks"]["dropped"] == 1000
    for report in summary["per_radio"]["listen"]:
        assert len(set(report["answered"])) > 1
        assert report["answered"] == sorted(report["answered"])


def test_slow_radios_that_miss_different_messages_give_whole_sets(tmp_path):
    connect = "listen -> fuse", "listen -> relay -> watch", "framer -> watch"
    graph = with_radios(tmp_path, *connect, per_radio=("listen", "relay"), relay="PassesSlowly", watch="WatchesNewest")
    summary = run(graph, *SMALL, "relay.worker=radio", "run.placement=threads", frames=500, realtime=True)
    assert summary["blocks"]["delivered"] + summary["blocks"]["dropped"] == 1000
    assert summary["sets_seen"] > 1


def test_overloaded_radios_drop_whole_frames(tmp_path):
    summary = run(with_radios(tmp_path), *SMALL, "listen.frame_seconds=0.002", frames=500, realtime=True)
    assert summary["blocks"]["delivered"] + summary["dropped_by_cause"]["late"] == 1000
    assert "listen ×3" in summary["late_behind"]
    assert summary["fronthaul"]["scalars_per_block"] == 6


@pytest.mark.parametrize(("counted", "cause"), [("false", "withheld by listen"), ("true", "late")])
def test_frames_that_every_radio_loses_count_once(counted, cause, tmp_path):
    losing = "listen.skips_at=[0,1,2]", f"listen.counts_skipped={counted}"
    summary = run(with_radios(tmp_path), *SMALL, *losing, frames=24)
    assert (summary["blocks"]["delivered"], summary["dropped_by_cause"]) == (32, {cause: 16})


@pytest.mark.parametrize(("frames", "other"), [(24, "frames 16 to 23"), (16, "no more")])
def test_radios_that_disagree_end_the_run(frames, other, tmp_path):
    with pytest.raises(RunError, match=f"'fuse.local': radio 0 sent frames 8 to 15, and radio 1 {other}"):
        run(with_radios(tmp_path), *SMALL, "listen.skips_at=[1]", frames=frames)


@pytest.mark.parametrize(
    ("assignments", "message"),
    [
        (["despread.per_radio=true"], r"input 'estimator.pilots' takes one message for all.*gathers = \("),
        (["framer.per_radio=true"], "the source cannot feed it"),
        (["combiner.per_radio=true"], "the Channels from 'estimator' hold every radio's antennas"),
        (["source.per_radio=true"], "Leave source.per_radio out"),
        (["sink.per_radio=true"], "Leave sink.per_radio out"),
        (["combiner.per_radio=true", "run.bands=2"], "both radio and band"),
        (["despread.per_radio=1"], "true or false"),
    ],
)
def test_what_cannot_run_for_each_radio_is_refused(assignments, message):
    with pytest.raises(UsageError, match=message):
        make_plan(configured("gevd", assignments))


def test_gathers_must_name_inputs(tmp_path):
    with pytest.raises(UsageError, match="tuple of its inputs' names"):
        make_plan(configured(str(with_radios(tmp_path, fuse="GathersAString")), []))


@pytest.mark.parametrize(("hard", "status", "text"), [(None, 0, "Fronthaul  300.0 scalars"), (256, 2, "ulimit -n")])
def test_many_radios_get_the_sockets_that_they_need(hard, status, text, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, hard or resource.getrlimit(resource.RLIMIT_NOFILE)[1]))

    many = "--set", "air.radios=300", "--set", "air.antennas=1", "--set", "air.subcarriers=12"
    done = command("run", with_radios(tmp_path), *many, "--frames", 2, preexec_fn=limit)
    assert (done.returncode, text in done.stdout + done.stderr) == (status, True), done.stderr


def test_check_shows_a_block_once(tmp_path):
    shown = command("check", with_radios(tmp_path), "--set", OWN_WORKERS).stdout
    assert ["listen", "×8", "radio", "×8", "local", "->", "fuse", "(fronthaul)"] in map(str.split, shown.splitlines())
    assert shown.count("listen") == 2
