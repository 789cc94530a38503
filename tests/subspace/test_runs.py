"""The flowgraphs for assigned pilots, from end to end."""

import importlib
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from rxpipe import Air, Span, UsageError
from rxpipe.blocks.modulation import constellation
from rxpipe.blocks.simulation.payload import payload
from rxpipe.blocks.simulation.scenario import Scenario
from rxpipe.blocks.simulation.uplink import Uplink
from rxpipe.runtime.endpoints import configured
from support.runs import ROOT, TOYS, command, estimates, generate, run

NARROW = "air.subcarriers=40", "air.block_slots=8"
TINY = *NARROW, "air.radios=3", "air.antennas=8", "air.users=7", "air.pilot_length=3", "traffic.cluster_size=2"
CHURN = *TINY, "traffic.stay_seconds=0.03", "traffic.away_seconds=0.01"


@pytest.fixture
def script(monkeypatch):
    for folder in "papers", "benchmarks":
        monkeypatch.syspath_prepend(ROOT / "tools" / folder)
    return importlib.import_module


def test_table_1_reproduces(script):
    assert script("subspace_table1").main() == 0


@pytest.mark.parametrize(("channel", "least"), [("grid", 0.96), ("off-grid", 0.94), ("array", 0.94)])
def test_the_default_nears_ideal_knowledge_and_beats_pilot_matching(script, channel, least):
    accuracy, keys = script("subspace_accuracy"), [*NARROW, f"traffic.channel={channel}"]
    ideal, rates = accuracy.ideal_rate(keys, 384), {}
    for name in ["default", "pilot matching", *["paper's method"] * (channel == "grid")]:
        rates[name] = accuracy.streamed_rate(accuracy.RECEIVERS[name], keys, 384) / ideal
    assert rates["default"] > least and rates["default"] > rates["pilot matching"] + 0.05
    assert rates.get("paper's method", 1) > 0.96


def test_the_numpy_peer_does_the_same_job(script, tmp_path):
    air = Air.from_table("air", configured("subspace", list(NARROW)).table("air"))
    uplink = Uplink(Scenario(model="umi", area_m=1000, cluster_size=3), air)
    peer = script("numpy_subspace").NumpySubspace(air, uplink.assignment(0))
    theirs = np.concatenate([peer(first, uplink.frames(Span(first, 8))[0]) for first in range(0, 256, 8)])
    run("subspace", *NARROW, frames=256, output=tmp_path / "ours")
    assert np.median(abs(theirs - estimates(tmp_path / "ours").reshape(theirs.shape))[800:] ** 2) < 2e-3


def test_the_radios_alone_give_what_the_centre_gives(tmp_path):
    central = run("subspace", *CHURN, frames=150, output=tmp_path / "central")
    local = run("subspace-local", *CHURN, frames=150, output=tmp_path / "local")
    np.testing.assert_allclose(estimates(tmp_path / "local"), estimates(tmp_path / "central"), rtol=1e-3, atol=1e-3)
    assert local["nmse_db"] == pytest.approx(central["nmse_db"], abs=1e-3)
    assert local["fronthaul"]["scalars_per_block"] <= 9 * (61 + 3 + 2)


def test_other_weights_do_less_well_than_those_of_each_block():
    best = run("subspace", *NARROW, frames=256)["sum_rate"]
    by_means = run("subspace", *NARROW, "combiner.method=lsfd", frames=256)["sum_rate"]
    assert 0.8 < by_means / best < 0.99
    assert run("subspace-local", *NARROW, "fusion.weights=lsfd", frames=256)["sum_rate"] == pytest.approx(by_means)
    assert run("subspace-local", *NARROW, "fusion.block=lsfd", frames=256)["sum_rate"] < by_means
    assert 0.7 < run("subspace", *NARROW, "combiner.method=zf", frames=256)["sum_rate"] / best < 0.99


def test_the_downlink_is_scored_under_three_bounds():
    summary = run("subspace-downlink", *NARROW, frames=256)
    uplink, downlink = summary["bounds"]["uplink"], summary["bounds"]["downlink"]
    assert uplink["optimistic"] == pytest.approx(summary["spectral_efficiency"], rel=0.02)
    assert downlink["optimistic"] > 0.7 * uplink["optimistic"]
    assert all(way["optimistic"] > way["conditional"] > way["use_and_forget"] for way in (uplink, downlink))


@pytest.mark.parametrize("name", ["subspace", "pilot-matching"])
@pytest.mark.parametrize("sample_type", ["cf32", "ci16"])
def test_a_recording_holds_the_assignments(name, sample_type, tmp_path):
    keys = *CHURN, f"traffic.sample_type={sample_type}"
    direct = run(name, *keys, frames=150, output=tmp_path / "direct")
    generate(tmp_path / "iq", *keys, frames=150, name=name)
    captures = json.loads((tmp_path / "iq.sigmf-meta").read_text())["captures"]
    assert len(captures) > 3 and all("rxpipe:assignment" in capture for capture in captures)
    assert run(name, source=tmp_path / "iq", output=tmp_path / "played")["sum_rate"] == direct["sum_rate"]
    np.testing.assert_array_equal(estimates(tmp_path / "played"), estimates(tmp_path / "direct"))


@pytest.mark.parametrize("senders", [1, 3])
def test_sockets_carry_the_assignments(senders, tmp_path):
    run("subspace", *CHURN, frames=150, output=tmp_path / "direct")
    addresses = [f"ipc://{tmp_path}/{number}" for number in range(senders)]
    with ThreadPoolExecutor() as pool:
        arguments = [f"--output={address}" for address in addresses] + [f"--set={key}" for key in CHURN]
        sender = pool.submit(command, "generate", "subspace", "--frames=150", *arguments)
        run("subspace", *TINY[:-1], source=addresses, output=tmp_path / "heard")
    assert sender.result().returncode == 0
    np.testing.assert_array_equal(estimates(tmp_path / "heard"), estimates(tmp_path / "direct"))


@pytest.mark.parametrize("key", ["traffic.slots_per_message=3", "run.placement=processes"])
def test_batching_and_placement_change_no_bit(key, tmp_path):
    run("subspace", *CHURN, frames=150, output=tmp_path / "usual")
    run("subspace", *CHURN, key, frames=150, output=tmp_path / "other")
    np.testing.assert_array_equal(estimates(tmp_path / "other"), estimates(tmp_path / "usual"))


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("missing", "does not say who sends which pilot"),
        ([3, 1, 0, 0], "pilot is outside 0 to 2"),
        ([0, 0, 0, 0], "square is outside 1 to 60"),
        ([0, 1, 0, 3], "radios are not different numbers from 0 to 2"),
        ([0, 1, 0], "is not \\[pilot, square"),
        ([0, 1, 0, 1], "serves users 0 and 1 on one pilot"),
    ],
)
def test_a_bad_assignment_in_a_recording_is_named(entry, words, tmp_path):
    generate(tmp_path / "iq", *TINY, frames=2, name="subspace")
    meta = json.loads((path := tmp_path / "iq.sigmf-meta").read_text())
    meta["captures"][0]["rxpipe:assignment"] = [[0, 1, 1, 1], entry, *[None] * 5]
    path.write_text(json.dumps(meta | {"captures": []} if entry == "missing" else meta))
    with pytest.raises(UsageError, match=words):
        run("subspace", source=path)


def test_a_version_1_recording_opens():
    summary = run("subspace", source=ROOT / "tests/formats/stored/1/assigned")
    assert summary["blocks"]["delivered"] == 40 and any(summary["outage_frames"]) and summary["ser"] < 0.3


@pytest.mark.parametrize("name", ["subspace", "subspace-local"])
def test_a_user_in_outage_is_reported_and_harms_no_one(name, tmp_path):
    """The last user finds every pilot taken. The others fare as if it did not exist."""
    keys = *NARROW, "air.radios=2", "air.pilot_length=3", "traffic.area_m=300"
    crowded = run(name, *keys, "air.users=4", frames=300, output=tmp_path / "out")
    assert crowded["outage_frames"] == [0, 0, 0, 300]
    assert crowded["sum_rate"] == pytest.approx(run(name, *keys, "air.users=3", frames=300)["sum_rate"], rel=0.02)
    variance = np.fromfile(tmp_path / "out.variance.f32", np.float32).reshape(-1, 4)
    assert np.isinf(variance[:, 3]).all() and np.isfinite(variance[:, :3]).all()
    assert not estimates(tmp_path / "out")[3::4].any()


def test_the_command_names_the_users_in_outage():
    done = command("run", "subspace-downlink", "--frames=8", *(f"--set={key}" for key in TINY))
    assert "is in outage in frame 0" in done.stderr and "for 8 frames" in done.stdout and "Downlink" in done.stdout


@pytest.mark.parametrize("name", ["subspace", "subspace-local", "subspace-downlink"])
def test_everyone_may_be_in_outage(name):
    summary = run(name, *TINY, "traffic.cluster_threshold_db=100", frames=80)
    assert summary["outage_frames"] == [80] * 7 and summary["sum_rate"] == 0


def test_moving_users_keep_their_rate():
    keys = *NARROW, "air.slot_rate=8000", "traffic.channel=array"
    moving, matching = (run(n, *keys, "traffic.speed_mps=30", frames=600) for n in ("subspace", "pilot-matching"))
    assert moving["sum_rate"] > max(0.95 * run("subspace", *keys, frames=600)["sum_rate"], 1.05 * matching["sum_rate"])


@pytest.mark.parametrize("name", ["subspace", "subspace-local"])
@pytest.mark.parametrize("place", [(0, 0), (0, 4), (5, 17)], ids=["pilot", "sounding", "data"])
def test_a_lone_nan_costs_one_radio_one_frame(name, place, tmp_path):
    generate(tmp_path / "iq", *TINY, frames=160, name="subspace")
    sound = run(name, source=tmp_path / "iq")
    np.memmap(tmp_path / "iq.sigmf-data", np.complex64, shape=(160, 8, 40, 24))[(42, *place, 9)] = np.nan
    summary = run(name, source=tmp_path / "iq", output=tmp_path / "out")
    unread = name == "subspace" and place == (0, 4)  # no estimate depends on it
    assert summary["blocks"] == {"delivered": 640, "degraded": 0 if unread else 4, "dropped": 0}
    assert np.isfinite(estimates(tmp_path / "out")).all() and summary["sum_rate"] > 0.99 * sound["sum_rate"]


def test_the_stated_variance_is_near_the_error(tmp_path):
    """For users above 10 dB. It cannot see contamination that passes the projection."""
    generate(tmp_path / "iq", *NARROW, "air.payload_seed=1", "traffic.channel=array", frames=256, name="subspace")
    run("subspace", source=tmp_path / "iq", output=tmp_path / "out")

    air = Air.from_table("air", configured("subspace", [*NARROW, "air.payload_seed=1"]).table("air"))
    sent = constellation("16qam")[payload(air, Span(0, 256))].reshape(1024, -1, 25)
    errors = (abs(estimates(tmp_path / "out").reshape(sent.shape) - sent) ** 2).mean(axis=1)
    stated = np.fromfile(tmp_path / "out.variance.f32", np.float32).reshape(errors.shape)
    clear = np.median(errors[512:], axis=0) < 0.09
    assert clear.sum() > 12 and abs(np.median(10 * np.log10(stated / errors)[512:, clear], axis=0)).max() < 1


@pytest.mark.parametrize("method", ["tyler", "pursuit"])
def test_a_saved_state_spares_the_warm_up(method, tmp_path):
    keys = *NARROW, f"subspaces.method={method}"
    run("subspace", *keys, f"run.save_state={tmp_path / 'state'}", frames=128)
    warm = run("subspace", *keys, f"run.load_state={tmp_path / 'state'}", frames=32)
    assert warm["sum_rate"] > 1.15 * run("subspace", *keys, frames=32)["sum_rate"]


def test_detection_goes_on_while_a_refresh_hangs(tmp_path):
    """The second refresh ends only once the sink has had the last frame."""
    text = (ROOT / "flowgraphs/subspace.toml").read_text().replace("combiner -> sink", "combiner -> last -> sink")
    for name, toy in ("subspaces", "HangingLearner"), ("last", "MarksTheEnd"):
        text += f"\n[{name}]\nblock = '{TOYS}:{toy}'\npath = '{tmp_path / 'ended'}'\n"
    (tmp_path / "hangs.toml").write_text(text)
    summary = run(tmp_path / "hangs.toml", *TINY, "run.max_delay=30", frames=600, realtime=True)
    assert summary["blocks"]["delivered"] == 2400 and summary["hung"]
