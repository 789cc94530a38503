import numpy as np
import pytest

from reference import soft_bins
from reference.simulated import by_block
from rxpipe import Air
from rxpipe.blocks.detection.soft_detector import SoftDetector
from rxpipe.blocks.messages import Estimates
from rxpipe.blocks.modulation import constellation
from rxpipe.blocks.training import allocation_of
from support.runs import estimates, run
from support.scenarios import LONG, SHORT, SHORT_AIR, Drop, assignments, changed, of_kind, started, wrong_bits

TESTBED = Air(training="gst")


def detected(drop, frames=None, **settings):
    block = started(SoftDetector(**settings), drop.air)
    found = of_kind(Estimates, [list(block.process(bins)) for bins in drop.batches(frames)])
    return by_block(found, "symbols"), by_block(found, "variance")


def errors_beside_the_twin(air, traffic, drops, frames, scored, twin_passes, leave_out, **settings):
    """Wrong bits in each drop's last `scored` blocks: ours, and the twin's with known gains and noise."""
    counts, points = np.zeros(2, int), constellation(air.modulation)
    for seed in range(1, drops + 1):
        drop = Drop(air, frames, seed=seed, **traffic)
        known = drop.snr, np.ones(air.radios), points, twin_passes, leave_out
        twin = soft_bins.receive(drop.bins.by_block()[-scored:], allocation_of(air), *known)[0]
        counts += [
            wrong_bits(each[-scored:], drop.sent[-scored:], points) for each in (detected(drop, **settings)[0], twin)
        ]
    return counts


@pytest.mark.parametrize(
    ("air", "traffic", "size"),
    [
        (SHORT_AIR, SHORT, (20, 16, 40, 8, True)),
        (changed(TESTBED, modulation="qpsk"), {**LONG, "snr_db": 10}, (6, 16, 6, 3, False)),
        (TESTBED, {**LONG, "snr_db": 16}, (6, 16, 6, 3, False)),
        (changed(TESTBED, training="regular-pilots", data_symbols=150), {**LONG, "snr_db": 16}, (2, 16, 6, 3, False)),
        (changed(TESTBED, data_symbols=100), {**LONG, "snr_db": 12}, (2, 16, 6, 3, False)),
        (changed(TESTBED, training="superimposed", modulation="qpsk"), {**LONG, "snr_db": 10}, (2, 10, 4, 8, False)),
    ],
    ids=["short", "long qpsk", "long 16qam", "regular pilots", "staggered", "superimposed"],
)
def test_learning_the_gains_costs_few_errors(air, traffic, size):
    ours, twin = errors_beside_the_twin(air, traffic, *size)
    print(f"{ours} wrong bits, and {twin} with known gains and noise")
    assert twin > 40
    assert ours <= 1.5 * twin


@pytest.mark.parametrize(("air", "traffic"), [(SHORT_AIR, SHORT), (TESTBED, {**LONG, "snr_db": 16})])
def test_the_flowgraph_gives_the_estimates_that_are_compared_above(air, traffic, tmp_path):
    run("gst", *assignments(air, traffic), frames=16, output=tmp_path / "out")
    by_hand = detected(Drop(air, 16, **traffic))[0]
    assert np.array_equal(np.sort(estimates(tmp_path / "out")), np.sort(by_hand, axis=None))


def test_the_first_detection_alone_still_learns_the_noise():
    ours, twin = errors_beside_the_twin(TESTBED, {**LONG, "snr_db": 16}, 2, 24, 10, 0, False, passes=0)
    assert 0.8 * twin <= ours <= 1.2 * twin


def test_has_at_most_a_quarter_of_the_papers_errors():
    assert run("gst", frames=40)["ser"] <= run("gst-paper", frames=40)["ser"] / 4


@pytest.mark.parametrize("air", [changed(TESTBED, subcarriers=24), SHORT_AIR], ids=["per block", "per bin"])
class TestEitherForm:
    def test_no_result_depends_on_batching_or_on_later_frames(self, air):
        whole, single = (detected(Drop(air, count), frames) for count, frames in ((24, None), (19, 1)))
        for all_of_it, start in zip(whole, single, strict=True):
            assert all_of_it[: len(start)].tobytes() == start.tobytes()

    @pytest.mark.parametrize("scale", [1e-6, 3e4])
    def test_the_scale_of_the_samples_does_not_matter(self, air, scale):
        drop = Drop(air, 16, snr_db=15)
        plain = detected(drop)[0]
        drop.bins.values *= np.float32(scale)
        assert np.mean(abs(detected(drop)[0] - plain) > 0.01) < 1e-3

    def test_recovers_from_frames_that_are_empty_or_not_finite(self, air):
        drop, points = Drop(air, 40, snr_db=25), constellation(air.modulation)
        drop.bins.values[:10], drop.bins.values[12:21] = 0, np.nan
        symbols, variance = detected(drop)
        spoilt = np.repeat((np.arange(40) < 21) & (np.arange(40) // 2 != 5), air.frame_blocks)
        assert np.isfinite(symbols).all()
        assert np.isposinf(variance[spoilt]).all()
        last = slice(-8 * air.frame_blocks, None)
        assert wrong_bits(symbols[last], drop.sent[last], points) < 0.002 * drop.sent[last].size


def test_the_variance_is_near_the_error():
    drop = Drop(TESTBED, 16, snr_db=5)
    symbols, variance = detected(drop)
    error = (abs(symbols - constellation("16qam")[drop.sent]) ** 2).mean(axis=1)
    assert abs(10 * np.log10(np.median(variance / error, axis=0))).max() < 1


@pytest.mark.parametrize("slots", [14, 2], ids=["per block", "per bin"])
@pytest.mark.parametrize("traffic", [["activity=0.5"], ["activity=0.5", "burst_frames=40"], ["stay_seconds=0.02"]])
def test_follows_users_that_come_and_go(traffic, slots):
    keys = [f"air.block_slots={slots}", *(f"traffic.{key}" for key in traffic)]
    assert run("gst", *keys, "scorer.warmup_blocks=0", frames=120)["ser"] < 0.01


def test_more_users_than_samples_are_told_apart(caplog):
    ours, twin = errors_beside_the_twin(changed(SHORT_AIR, users=8), SHORT, 6, 32, 40, 8, True)
    assert ours < 2 * twin
    assert not caplog.text


def test_warns_of_users_that_nothing_tells_apart(caplog):
    started(SoftDetector(), changed(SHORT_AIR, training="regular-pilots"))
    assert "Users 0 and 3 have the same pilot" in caplog.text
