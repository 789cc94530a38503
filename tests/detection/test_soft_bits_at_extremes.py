"""Soft bits stay finite on clean or degenerate signals, and honest as the noise falls."""

import numpy as np
import pytest

from reference import demapping
from reference.simulated import by_block, generate
from rxpipe import Air, Span
from rxpipe.blocks.detection.demapper import Demapper
from rxpipe.blocks.messages import Estimates
from support.outages import Scene
from support.scenarios import changed, started

AIR = Air(radios=3, antennas=2, users=3, subcarriers=48)


def soft_bits(air, received):
    """[block, user, bit]"""
    estimates = Estimates(Span(0, len(received.symbols)), received.symbols, received.variance)
    ratios = started(Demapper(), air).process(estimates).values
    return ratios.reshape(-1, *ratios.shape[2:])


@pytest.mark.parametrize("signal", ["noiseless", "a slot of zeros", "a dead antenna", "one channel for all"])
@pytest.mark.parametrize("flowgraph", ["gevd", "gevd-iterative", "gst"])
def test_soft_bits_are_finite(flowgraph, signal, tmp_path):
    air = changed(AIR, training="gst") if flowgraph == "gst" else AIR
    scene = Scene(air, 60, snr_db=100)
    samples = scene.samples.copy()
    if signal == "a slot of zeros":
        samples[[0, 30], 3] = 0
    elif signal == "a dead antenna":
        samples[..., 1, 0] = 0
    elif signal == "one channel for all":
        samples[:] = samples[..., :1, :1] * np.exp(1j * np.arange(6)).reshape(3, 2)
    received = scene.received(tmp_path, flowgraph, samples)
    assert received.summary["blocks"] == {"delivered": 240, "degraded": 0, "dropped": 0}
    assert np.isfinite(soft_bits(air, received)).all() and (received.variance > 0).all()
    if signal != "one channel for all":
        assert received.rate(slice(40, 60)) > 3 * 3


@pytest.mark.parametrize("flowgraph", ["gevd", "gevd-iterative"])
def test_with_moving_users_a_decoder_loses_nothing_as_the_noise_falls(flowgraph, tmp_path):
    air, traffic = changed(AIR, antennas=4, modulation="64qam"), {"speed_mps": 3}
    sent = demapping.bits_of(by_block(generate(air, 120, **traffic)[1], "sent"), 6)
    losses = []
    for snr_db in 20, 40, 60:
        scene = Scene(air, 120, snr_db=snr_db, **traffic)
        signed = soft_bits(air, scene.received(tmp_path, flowgraph, scene.samples)) * (1 - 2 * sent.astype(int))
        losses.append(np.logaddexp(0, -signed[240:]).mean() / np.log(2))  # of each bit's information
    print(flowgraph, losses)
    assert max(np.diff(losses)) < 0.002 and losses[-1] < 0.5
