"""The time-domain generator and the transmit files, through the OFDM front end."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sigmf

from rxpipe import Air, Span, UsageError
from rxpipe.blocks.sources import generator
from rxpipe.profiling import trials
from rxpipe.runtime.endpoints import configured, transmitters_alone
from rxpipe.runtime.planner import make_plan
from rxpipe.runtime.supervisor import run_plan
from support.runs import estimates, generate, run

SIZES = ["air.radios=2", "air.antennas=3", "air.users=2", "air.subcarriers=48"]
TIME = ["air.fft_size=64", "air.cyclic_prefix=8"]
MARKED = [*TIME, "air.preamble=true", "air.period_frames=16"]
FLAT = [*SIZES, "traffic.snr_db=20"]
FAULTS = [
    f"traffic.{fault}"
    for fault in (
        *("start_samples=3000", "radio_delay=2", "user_delay=1", "radio_carrier_hz=2000", "user_carrier_hz=100"),
        *("radio_clock_ppm=5", "dc_offset=0.1", "adc_bits=10", "sample_type=ci16"),
    )
]


@pytest.fixture(scope="module")
def flat():
    return run("gevd", *FLAT, frames=64)


def test_a_clean_stream_scores_as_the_frequency_domain_does(flat):
    summary = run("gevd", *FLAT, *TIME, frames=64)
    assert summary["sum_rate"] == pytest.approx(flat["sum_rate"], rel=0.03)
    assert summary["nmse_db"] == pytest.approx(flat["nmse_db"], abs=0.5)


def test_the_front_end_finds_the_faults_that_the_generator_states(flat):
    summary = run("gevd", *FLAT, *MARKED, *FAULTS, frames=64)
    assert summary["blocks"] == flat["blocks"]
    assert summary["sum_rate"] > 0.9 * flat["sum_rate"]
    assert summary["nmse_db"] is None
    made, found = summary["impairments"], summary["synchronisation"]
    assert found["start_sample"] == pytest.approx(made["start_samples"], abs=3)
    carriers = np.array(made["radio_carrier_hz"]) + np.mean(made["user_carrier_hz"])
    np.testing.assert_allclose([radio["carrier_hz"] for radio in found["radios"]], carriers, atol=20)


def test_a_recording_gives_what_the_generator_does(tmp_path):
    made = generate(tmp_path / "iq", *FLAT, *MARKED, *FAULTS, frames=36)
    assert made["blocks"]["delivered"] == 36 * 4
    recording = sigmf.fromfile(str(tmp_path / "iq.sigmf-meta"))
    recording.validate()
    fields = recording.get_global_info()
    assert fields["core:sample_rate"] == Air(**fields["rxpipe:air"]).stream_rate == pytest.approx(14000 * 72)
    direct = run("gevd", *FLAT, *MARKED, *FAULTS, frames=36, output=tmp_path / "direct")
    recorded = run("gevd", source=tmp_path / "iq", output=tmp_path / "recorded")
    np.testing.assert_array_equal(estimates(tmp_path / "recorded"), estimates(tmp_path / "direct"))
    assert (recorded["ser"], recorded["nmse_db"]) == (direct["ser"], None)


def test_frames_that_were_late_are_a_gap_in_the_recording(tmp_path, monkeypatch):
    spans = [Span(0, 8), Span(8, 3), Span(11, 5), Span(16, 8), Span(24, 8), Span(32, 8)]
    monkeypatch.setattr(generator, "paced_spans", lambda *_: ((span, span.first not in (8, 24)) for span in spans))
    made = generate(tmp_path / "iq", *FLAT, *MARKED, frames=40)
    summary = run("gevd", source=tmp_path / "iq")
    assert made["dropped_by_cause"] == {"late": 11 * 4}
    assert summary["blocks"] == made["blocks"]
    assert summary["ser"] < 0.3


def test_frames_behind_the_front_end_are_recorded_as_the_frequency_domain(tmp_path, flat):
    (tmp_path / "slots.toml").write_text(
        f"version = 1\nconnect = ['source -> framer -> sink', 'source -> sink']\n"
        f"[sink]\nblock = 'iq-file'\npath = '{tmp_path}/iq'\n"
    )
    run(tmp_path / "slots.toml", *FLAT, *MARKED, frames=64)
    assert run("gevd", source=tmp_path / "iq")["sum_rate"] == pytest.approx(flat["sum_rate"], rel=0.05)


@pytest.mark.parametrize("own", [MARKED, MARKED[-1:]], ids=["same air", "frequency domain"])
def test_a_socket_carries_the_slots(own, tmp_path):
    address, payload = f"ipc://{tmp_path}/iq", "air.payload_seed=3"
    with ThreadPoolExecutor() as pool:
        sender = pool.submit(generate, address, *FLAT, *MARKED, *FAULTS, payload, frames=32)
        summary = run("gevd", *SIZES, *own, payload, source=address)
        assert summary["blocks"] == sender.result()["blocks"] == {"delivered": 32 * 4, "degraded": 0, "dropped": 0}
    # The messages have no place for the users' own offsets.
    assert summary["ser"] == run("gevd", *FLAT, *MARKED, *FAULTS, payload, "ofdm.correct_users=false", frames=32)["ser"]


def test_transmit_files_in_a_loop_are_scored_from_any_start(tmp_path):
    air = [*SIZES, *MARKED, "air.payload_seed=9"]
    run_plan(make_plan(transmitters_alone(configured("gevd", air), str(tmp_path / "tx"), False)))
    sent = np.stack([np.fromfile(tmp_path / f"tx-user{user}.sigmf-data", np.complex64) for user in range(2)], axis=1)
    random = np.random.default_rng(1)
    received = np.tile(sent, (5, 1))[7777:] @ random.normal(size=(2, 12)).view(complex)
    received += 0.003 * random.normal(size=(len(received), 12)).view(complex)
    received.astype(np.complex64).tofile(tmp_path / "iq.sigmf-data")
    fields = {"core:datatype": "cf32_le", "core:version": "1.2.0", "core:num_channels": 6}
    (tmp_path / "iq.sigmf-meta").write_text(json.dumps({"global": fields, "captures": []}))
    summary = run("gevd", *air, source=tmp_path / "iq")
    assert summary["blocks"]["delivered"] == 4 * 16 * 4
    assert summary["ser"] < 0.05


def test_a_stream_too_weak_to_find_ends_with_the_cause():
    with pytest.raises(UsageError, match="No frame was found"):
        run("gevd", *SIZES, *MARKED, "traffic.snr_db=-40", frames=64)


def test_users_between_bursts_still_send_the_preamble():
    summary = run("gevd", *FLAT, *MARKED, "traffic.activity=0.01", frames=20)
    assert (summary["synchronisation"]["start_sample"], summary["blocks"]["delivered"]) == (0, 20 * 4)


@pytest.mark.parametrize("name", ["oracle-channels", "oracle-covariances"])
def test_oracles_refuse_channels_that_are_not_the_truths(name):
    with pytest.raises(UsageError, match="An oracle"):
        run(name, *FLAT, *MARKED, frames=8)


def test_a_replay_decodes_across_its_loop_and_its_empty_graph_has_no_front_end(flat):
    faults = [fault for fault in FAULTS if "clock" not in fault]
    summary = run("gevd", *FLAT, *MARKED, *faults, "source.block=replay", frames=64)
    assert (summary["blocks"], summary["synchronisation"]["locks"]) == (flat["blocks"], 1)
    assert summary["sum_rate"] > 0.9 * flat["sum_rate"]
    empty = make_plan(trials.emptied(trials.replayed(configured("gevd", [*FLAT, *MARKED]))), frames=20)
    assert [node.name for node in empty.nodes] == ["source", "sink"]
    assert run_plan(empty).delivered == 20 * 4


def test_the_search_for_the_widest_band_stays_within_the_fft(monkeypatch):
    monkeypatch.setattr(trials, "kept_up", lambda outcome: True)
    monkeypatch.setattr(trials.Trials, "run", lambda *_: None)
    flowgraph = configured("gevd", [*SIZES, "air.fft_size=96", "air.cyclic_prefix=8", "air.skip_dc=true"])
    assert trials.Trials().widest_band(flowgraph, 100) == 84
