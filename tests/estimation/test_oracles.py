import itertools
import math

import numpy as np
import pytest

from reference.simulated import by_block, covariances, generate, powers
from rxpipe import Air, Setup, UsageError
from rxpipe.blocks.detection.combiner import Combiner
from rxpipe.blocks.estimation.oracle_channels import OracleChannels
from rxpipe.blocks.estimation.oracle_covariances import OracleCovariances
from rxpipe.blocks.messages import Frames
from rxpipe.blocks.modulation import constellation
from rxpipe.message import FOREVER

AIR = Air(radios=4, antennas=3, users=3, subcarriers=24)
LISTS = [[3, 0], [1], [0, 3]]
SERVINGS = ["all", 2, LISTS]


def started(block):
    block.start(Setup(AIR))
    return block


def radios_of(serving, truth):
    if serving == "all":
        return [list(range(AIR.radios))] * AIR.users
    if isinstance(serving, int):
        return [sorted(np.argsort(row)[-serving:]) for row in powers(truth)]
    return [sorted(radios) for radios in serving]


def antennas_of(radios):
    return [radio * AIR.antennas + antenna for radio in radios for antenna in range(AIR.antennas)]


@pytest.mark.parametrize("serving", SERVINGS)
def test_covariances_are_cut_from_the_whole_matrices(serving):
    _, (truth,) = generate(AIR, 1, sample_type="ci16", activity=0.5)
    found = started(OracleCovariances(serving=serving)).process(truth)
    whole, clusters, noise = covariances(truth), radios_of(serving, truth), truth.noise_power
    assert (found.span[:2], found.blocks) == ((0, FOREVER), math.inf)
    for user, radios in enumerate(clusters):
        size = found.users.shape[1]
        cut = np.pad(whole[:, antennas_of(radios)][:, :, antennas_of(radios)], [(0, 0), (0, size), (0, size)])
        cut = cut[:, :size, :size]
        assert [radio for radio in found.clusters[user] if radio >= 0] == radios
        np.testing.assert_allclose(found.users[user], cut[user], atol=1e-8)
        np.testing.assert_allclose(found.others[user], cut.sum(axis=0) - cut[user] + noise * np.eye(size), atol=1e-8)
    for radio in range(AIR.radios):
        unserved = whole[[radio not in radios for radios in clusters]].sum(axis=0) + noise * np.eye(AIR.channels)
        np.testing.assert_allclose(found.residual[radio], unserved[np.ix_(*[antennas_of([radio])] * 2)], atol=1e-8)


@pytest.mark.parametrize(
    ("kept", "edges"), [(range(8), [0, 16, 32, 48, 64]), ([1, 6, 7], [8, 16, 64])], ids=["all", "some dropped"]
)
def test_covariances_come_once_a_period_and_leave_no_hole(kept, edges):
    truths, oracle = generate(AIR, 64, speed_mps=10)[1], started(OracleCovariances())
    spans = [found.span for index in kept if (found := oracle.process(truths[index]))]
    assert [(span.first, span.end) for span in spans] == list(itertools.pairwise(edges))


@pytest.mark.parametrize("serving", SERVINGS)
def test_channels_are_the_true_ones_at_the_clusters_in_force(serving):
    samples, truths = generate(AIR, 48, sample_type="ci16", stay_seconds=0.016)
    oracle = started(OracleChannels(serving=serving))
    for truth in truths:
        found = oracle.process(Frames(truth.span, samples[truth.span.first : truth.span.end]), truth)
        clusters = radios_of(serving, truth)
        for user, radios in enumerate(clusters):
            served, unused = np.split(found.channels[:, :, user], [len(radios) * AIR.antennas], axis=2)
            np.testing.assert_array_equal(served, truth.channels[:, :, user, antennas_of(radios)])
            assert not unused.any()
            assert (found.groups == found.groups[user]).tolist() == [other == radios for other in clusters]
            for factor, radio in zip(found.whitening[found.groups[user]], radios, strict=False):
                here, unserved = antennas_of([radio]), [radio not in other for other in clusters]
                rest = covariances(truth)[unserved].sum(axis=0)[np.ix_(here, here)]
                white = factor @ (rest + truth.noise_power * np.eye(AIR.antennas)) @ factor.conj().T
                np.testing.assert_allclose(white, np.eye(AIR.antennas), atol=1e-4)


@pytest.mark.parametrize(("serving", "settings"), [("all", {}), (4, {"reach": "corners"})])
def test_combining_with_true_channels_errs_by_the_variance_that_it_states(serving, settings):
    air = Air(radios=9, subcarriers=24)
    samples, truths = generate(air, 64, snr_db=10, sample_type="ci16", **settings)
    oracle, combiner, estimates = OracleChannels(serving=serving), Combiner(), []
    oracle.start(Setup(air))
    combiner.start(Setup(air, connected=frozenset({"estimates"})))
    for truth in truths:
        frames = Frames(truth.span, samples[truth.span.first : truth.span.end])
        estimates.extend(combiner.process(oracle.process(frames, truth), frames))
    errors = by_block(estimates, "symbols") - constellation(air.modulation)[by_block(truths, "sent")]
    excess = np.mean(abs(errors) ** 2 / by_block(estimates, "variance")[:, None], axis=(0, 1))
    assert excess == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("oracle", [OracleChannels, OracleCovariances])
@pytest.mark.parametrize("serving", [0, 5, [[0]], [[0], [1], [4]]])
def test_clusters_that_do_not_fit_are_refused(oracle, serving):
    with pytest.raises(UsageError, match="serving"):
        oracle(serving=serving).check(AIR)
