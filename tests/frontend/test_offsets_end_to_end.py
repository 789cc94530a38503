"""Whole flowgraphs behind the OFDM front end."""

import pytest

from rxpipe import Air, UsageError
from support.over_the_air import RADIO_HZ, capture, transmit
from support.radios import need_gnuradio
from support.runs import command, run
from support.scenarios import assignments

AIR = Air(
    radios=3, antennas=2, users=2, subcarriers=48, fft_size=128, cyclic_prefix=9, preamble=True, period_frames=20,
    payload_seed=1,
)  # fmt: skip
KEYS = assignments(AIR, {})


def test_transmit_files_keep_their_sum_rate_through_gnu_radios_channel_models(tmp_path):
    need_gnuradio()
    transmit(tmp_path, AIR)
    source = capture(tmp_path, AIR, 120, 15, 1, offsets=False)
    clean = {name: run(name, *KEYS, source=source)["sum_rate"] for name in ("gevd", "gevd-iterative")}
    capture(tmp_path, AIR, 120, 15, 1, offsets=True)
    for name, rate in clean.items():
        summary = run(name, *KEYS, source=source)
        assert summary["sum_rate"] >= 0.9 * rate > 10
        assert summary["blocks"] == {"delivered": 120 * AIR.frame_blocks, "degraded": 0, "dropped": 0}
    carriers = sorted(radio["carrier_hz"] for radio in summary["synchronisation"]["radios"])
    assert carriers == pytest.approx([-RADIO_HZ, 0, RADIO_HZ], abs=3)
    assert run("gevd", *KEYS, "ofdm.correct_users=false", source=source)["sum_rate"] < 0.9 * clean["gevd"]


def test_the_summary_shows_the_offsets():
    keys = *KEYS, "traffic.radio_carrier_hz=[-700, 0, 1500]", "traffic.start_samples=[4321]", "traffic.snr_db=50"
    done = command("run", "gevd", "--frames", 24, *(word for key in keys for word in ("--set", key)))
    assert "first at sample 4,321" in done.stdout
    assert "carrier -700 +0 +1500 Hz" in done.stdout


def test_a_stream_too_weak_to_find_ends_with_advice():
    with pytest.raises(UsageError, match="No frame was found"):
        run("gevd", *KEYS, "traffic.snr_db=-40", frames=600)
