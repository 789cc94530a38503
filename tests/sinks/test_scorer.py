import json
import runpy
from pathlib import Path

import numpy as np
import pytest

from reference import scoring
from reference.simulated import by_block, generate
from rxpipe import Air, Setup
from rxpipe.blocks.messages import Channels, Estimates, Weights
from rxpipe.blocks.modulation import constellation
from rxpipe.blocks.sinks.scorer import Scorer, needs_weights
from rxpipe.blocks.sinks.tally import Tally

CONFORMANCE = Path(__file__).parents[3] / "shared" / "conformance" / "conform.py"
AIR = Air(radios=3, antennas=2, users=3, subcarriers=8, block_subcarriers=4)
SHORT = Air(radios=3, antennas=2, users=3, subcarriers=2, block_subcarriers=1, block_slots=5)
CLUSTERS = np.array([[0, 2], [1, -1], [1, 2]], np.int32)
SERVED = [[0, 1, 4, 5], [2, 3], [2, 3, 4, 5]]


def normal(rng, shape):
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def noisy_run(air, frames, **settings):
    """Estimates whose error differs by user, and their truths."""
    rng, truths = np.random.default_rng(1), generate(air, frames, **settings)[1]
    deviation = np.linspace(0.1, 0.4, air.users, dtype=np.float32)
    symbols = [constellation(air.modulation)[t.sent] + deviation * normal(rng, t.sent.shape) for t in truths]
    variances = [np.ones(truth.active.shape, np.float32) for truth in truths]
    return [Estimates(t.span, *arrays) for t, *arrays in zip(truths, symbols, variances, strict=True)], truths


def scored(air, calls, **settings):
    scorer = Scorer(**settings)
    scorer.start(Setup(air))
    for arguments in calls:
        scorer.process(*arguments)
    scorer.finish()
    return json.loads(json.dumps(scorer.report(), allow_nan=False))


@pytest.mark.parametrize(("asked", "warmup"), [(None, 20), (0, 0), (7, 7), (21, 21), (22, 20)])
@pytest.mark.parametrize("activity", [1, 0.6])
def test_scores_match_an_independent_calculation(asked, warmup, activity):
    estimates, truths = noisy_run(AIR, 21, activity=activity, burst_frames=1)
    report = scored(AIR, zip(estimates, truths, strict=True), warmup_blocks=asked)
    sinr, wrong = scoring.score_blocks(by_block(estimates, "symbols"), by_block(truths, "sent"), constellation("16qam"))
    active, bits, wrong = by_block(truths, "active")[warmup:], np.log2(1 + sinr[warmup:]), wrong[warmup:]
    assert report["warmup_blocks"] == warmup
    assert report["ser"] == pytest.approx(wrong[active].mean() / AIR.data_samples)
    assert report["sum_rate"] == pytest.approx(bits[active].sum() / len(bits))
    assert report["spectral_efficiency"] == pytest.approx(report["sum_rate"] * AIR.data_samples / AIR.block_samples)
    wrong_bits = scoring.wrong_bits(by_block(estimates, "symbols"), by_block(truths, "sent"), constellation("16qam"))
    assert report["ber"] == pytest.approx(wrong_bits[warmup:][active].mean() / AIR.data_samples / 4)
    assert report["nmse_db"] is None
    for user, sends in enumerate(active.T):
        assert report["users"][user] == pytest.approx(
            {
                "sinr_db": 10 * np.log10(2 ** bits[sends, user].mean() - 1),
                "ser": wrong[sends, user].mean() / AIR.data_samples,
                "rate": bits[sends, user].sum() / len(bits),
            }
        )


@pytest.mark.skipif(not CONFORMANCE.exists(), reason="the conformance transmitter is not beside this checkout")
@pytest.mark.parametrize("modulation", ["qpsk", "16qam", "64qam", "256qam"])
def test_scores_match_the_conformance_figures(modulation):
    conformance, air = runpy.run_path(str(CONFORMANCE)), Air(modulation=modulation)
    estimates, truths = noisy_run(air, 8)
    their_labels = abs(constellation(modulation)[:, None] - conformance["constellation"](modulation)).argmin(axis=1)
    sent = their_labels[by_block(truths, "sent")]
    expected = conformance["figures"](by_block(estimates, "symbols"), sent, modulation)
    report = scored(air, zip(estimates, truths, strict=True), warmup_blocks=0)
    assert report["ser"] == pytest.approx(expected["ser"], abs=2e-5)
    assert report["sum_rate"] == pytest.approx(expected["sum_rate"], abs=1e-3)


def test_batching_changes_nothing():
    pairs = list(zip(*noisy_run(AIR, 600), strict=True))
    frames = [
        [message.during(pair[0].span.part(frame, frame + 1)) for message in pair]
        for pair in pairs
        for frame in range(pair[0].span.first, pair[0].span.end)
    ]
    assert scored(AIR, frames) == scored(AIR, pairs)


def test_the_warmup_is_half_of_the_frames_that_came():
    pairs = list(zip(*noisy_run(AIR, 80), strict=True))
    report = scored(AIR, [pairs[7], pairs[9]])
    assert report == {**scored(AIR, [pairs[9]], warmup_blocks=0), "warmup_blocks": 8 * AIR.frame_blocks}


@pytest.mark.parametrize("count", [0, 1, 255, 256, 257, 1027, 5000])
def test_the_tally_sums_the_later_half(count):
    tally = Tally(1)
    for value in range(count):
        tally.add(np.array([value]))
    skipped, (total,) = tally.later_half()
    assert 0.98 * (count // 2) <= skipped <= count // 2
    assert total == sum(range(skipped, count))


@pytest.mark.parametrize(
    ("clusters", "served"), [(CLUSTERS, SERVED), (np.tile(np.arange(3, dtype=np.int32), (3, 1)), [range(6)] * 3)]
)
def test_nmse_averages_each_users_ratio_at_its_serving_antennas(clusters, served):
    (estimates,), (truth,) = noisy_run(AIR, 8)
    errors = [0.1, 0.2j, -0.5]
    found = np.zeros((*truth.active.shape, clusters.shape[1] * AIR.antennas), np.complex64)
    for user, antennas in enumerate(served):
        found[:, :, user, : len(antennas)] = truth.channels[:, :, user, antennas] * (1 + errors[user])
    channels = Channels(truth.span, found, clusters, np.arange(3), np.empty(0), 1.0)
    assert scored(AIR, [(estimates, truth, channels)])["nmse_db"] == pytest.approx(-10, abs=1e-4)


def test_short_blocks_take_the_sinr_from_the_true_channels():
    (estimates,), (truth,) = noisy_run(SHORT, 8, sample_type="ci16", snr_db=0)
    weights = normal(np.random.default_rng(2), (8, 2, 4, 3))
    weights[:, :, 2:, 1] = weights[0] = 0
    expected = 0
    for frame, position, user in np.ndindex(7, 2, 3):
        w = weights[frame + 1, position, : len(SERVED[user]), user]
        heard = abs(truth.channels[frame + 1, position][:, SERVED[user]] @ w.conj()) ** 2
        disturbance = np.delete(heard, user).sum() + truth.noise_power * np.linalg.norm(w) ** 2
        expected += np.log2(1 + heard[user] / disturbance) / 16
    report = scored(SHORT, [(estimates, truth, None, Weights(truth.span, weights, CLUSTERS))], warmup_blocks=0)
    assert report["sum_rate"] == pytest.approx(expected, rel=1e-5)


def test_only_short_blocks_ask_for_weights():
    assert [needs_weights(air) for air in (AIR, SHORT)] == [False, True]
    assert [Scorer().uses("weights", air) for air in (AIR, SHORT)] == [False, True]
    assert Scorer().uses("channels", AIR)


def test_short_blocks_without_weights_are_measured_together():
    estimates, truths = noisy_run(SHORT, 40)
    report = scored(SHORT, zip(estimates, truths, strict=True), warmup_blocks=0)
    pooled = (by_block(*each).reshape(1, -1, 3) for each in ((estimates, "symbols"), (truths, "sent")))
    sinr, _ = scoring.score_blocks(*pooled, constellation(SHORT.modulation))
    assert report["sum_rate"] == pytest.approx(np.log2(1 + sinr).sum(), rel=1e-4)


def test_a_user_that_never_sends_has_no_errors_to_count():
    (estimates,), (truth,) = noisy_run(AIR, 8)
    truth.active[..., 2], estimates.symbols[..., 2] = False, np.nan
    report = scored(AIR, [(estimates, truth)])
    assert report["users"][2] == {"sinr_db": None, "ser": None, "rate": 0}
    assert report["ser"] == pytest.approx(np.mean([user["ser"] for user in report["users"][:2]]))


def test_an_empty_run_has_no_scores():
    nobody = [{"sinr_db": None, "ser": None, "rate": None}] * 3
    nothing = dict.fromkeys(("ser", "ber", "sum_rate", "spectral_efficiency", "nmse_db"))
    assert scored(AIR, []) == {**nothing, "warmup_blocks": 0, "users": nobody}
