import json
import subprocess

import pytest

from rxpipe.runtime.flowgraph import bundled_flowgraphs
from rxpipe.runtime.registry import installed_blocks
from support.runs import ROOT, RXPIPE, command, generate, run, summary_of


@pytest.fixture
def recording(tmp_path):
    generate(tmp_path / "rec", frames=12)
    return tmp_path / "rec.sigmf-meta"


def test_run_shows_each_user_and_the_speed():
    done = command("run", "gevd", "--frames", 16, "--set", "air.users=3")
    lines = done.stdout.splitlines()
    assert done.returncode == 0
    assert [line.split()[0] for line in lines[2:] if line] == ["0", "1", "2", "Accuracy", "Blocks", "Speed", "Latency"]
    assert "% bit errors" in done.stdout


def test_the_summary_holds_what_outside_programs_read():
    summary = summary_of("run", "gevd", "--frames", 40)
    assert summary["blocks"] == {"delivered": 400, "degraded": 0, "dropped": 0}
    assert summary["stream_seconds"] == pytest.approx(0.04)
    assert min(summary["wall_seconds"], summary["cpu_seconds"]) > 0
    assert 0 < summary["latency_ms"]["p50"] <= summary["latency_ms"]["p99"] <= summary["latency_ms"]["max"]
    assert summary["warmup_blocks"] <= 200
    assert summary["nmse_db"] < 0 < summary["ser"] < 1 < summary["sum_rate"]


def test_list_names_every_flowgraph_and_block():
    shown = command("list").stdout
    assert all(name in shown for name in [*bundled_flowgraphs(), *installed_blocks(), "air.users", "traffic.snr_db"])


def test_check_draws_the_edges():
    assert "frames -> despread, combiner" in command("check", "gevd").stdout


def test_a_generated_recording_is_scored_like_the_generator(tmp_path):
    summary_of("generate", "gevd", "--output", tmp_path / "rec", "--frames", 30, "--set", "air.users=5")
    assert (
        summary_of("run", "gevd", "--input", tmp_path / "rec")["users"]
        == run("gevd", "air.users=5", frames=30)["users"]
    )


def test_generate_feeds_run_through_a_socket(tmp_path, tmp_path_factory):
    address = f"ipc://{tmp_path_factory.mktemp('s')}/iq"
    sender = subprocess.Popen([RXPIPE, "generate", "gevd", "--output", address, "--frames", "30"])
    try:
        summary_of("run", "gevd", "--input", address, "--output", tmp_path / "live")
        assert sender.wait(60) == 0
    finally:
        sender.kill()
    run("gevd", frames=30, output=tmp_path / "direct")
    assert (tmp_path / "live.sigmf-data").read_bytes() == (tmp_path / "direct.sigmf-data").read_bytes()


def assert_refused(done, message):
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["gved"], "Did you mean 'gevd'"),
        (["gevd", "--set", "air.antenas=2"], "Did you mean 'antennas'"),
        (["gevd", "--set", "sink.block=nothing"], "no block 'nothing'"),
        (["gevd", "--set", "air.subcarriers=100"], "does not divide"),
        (["gevd", "--set", "air.pilot_length=1"], "air.pilot_length is 1"),
        (["gevd", "--frames", "0"], "--frames"),
        (["gevd", "--input", "udp://127.0.0.1:1"], "'udp://' is not supported"),
    ],
)
def test_bad_usage_exits_with_2(arguments, message):
    assert_refused(command("run", *arguments), message)


@pytest.mark.parametrize("damage", ["missing", "empty"])
def test_a_recording_without_data_is_refused(damage, recording):
    data = recording.with_suffix(".sigmf-data")
    data.unlink() if damage == "missing" else data.write_bytes(b"")
    assert_refused(command("run", "gevd", "--input", recording), "rec.sigmf-data")


def test_a_wrong_channel_count_is_refused(recording):
    assert_refused(command("run", "gevd", "--input", recording, "--set", "air.radios=7"), "32 channels")


def test_traffic_keys_are_not_ignored_with_an_input(recording):
    assert_refused(command("run", "gevd", "--input", recording, "--set", "traffic.seed=2"), "traffic keys")


def test_an_oracle_needs_the_truth(recording):
    for path in recording.parent.glob("*truth*"):
        path.unlink()
    assert_refused(command("run", "oracle-channels", "--input", recording), "needs the truth")


def test_an_output_is_never_overwritten_unasked(recording, tmp_path):
    before = recording.with_suffix(".sigmf-data").read_bytes()
    assert_refused(command("run", "gevd", "--output", recording), "--force")
    assert_refused(command("run", "gevd", "--input", recording, "--output", recording, "--force"), "another name")
    assert recording.with_suffix(".sigmf-data").read_bytes() == before


def test_a_recording_cut_inside_a_frame_gives_its_whole_frames(recording):
    data = recording.with_suffix(".sigmf-data")
    data.write_bytes(data.read_bytes()[:-1001])
    done = command("run", "gevd", "--input", recording, "--json")
    assert (done.returncode, json.loads(done.stdout)["blocks"]["delivered"]) == (0, 110)
    assert "Warning" in done.stderr


def test_generate_obeys_the_flowgraphs_source_table(tmp_path):
    graph = tmp_path / "quiet.toml"
    graph.write_text((ROOT / "flowgraphs/gevd.toml").read_text() + "[source]\nsnr_db = -10\n")
    summary_of("generate", graph, "--frames", 16, "--output", tmp_path / "rec")
    assert run(graph, source=tmp_path / "rec")["ser"] == run(graph, frames=16)["ser"]


def test_two_ways_to_name_the_output_are_refused(tmp_path):
    assert_refused(command("run", "gevd", "--output", tmp_path / "a", "--set", f"sink.path={tmp_path}/b"), "Give one")


@pytest.mark.parametrize(("name", "warned"), [("gst", True), ("gevd", False)])
def test_bands_that_split_nothing_are_warned_of(name, warned):
    done = command("check", name, "--set", "run.bands=2")
    assert done.returncode == 0
    assert ("run.bands has no effect" in done.stderr) == warned


def test_listing_a_flowgraph_points_to_check():
    done = command("list", "gst")
    assert done.returncode == 2
    assert "rxpipe check gst" in done.stderr
