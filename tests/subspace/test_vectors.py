"""Combiners, precoders, powers and bounds, against the paper's equations."""

import numpy as np
import pytest

from reference import user_centric
from reference.kernel_cases import assert_close, gaussian
from rxpipe import Air, Span
from rxpipe.blocks import bounds
from rxpipe.blocks.messages import Frames, PairChannels, Truth
from rxpipe.blocks.sinks.bounds_scorer import link_gains
from rxpipe.blocks.subspace.cluster_combiner import ClusterCombiner
from rxpipe.blocks.subspace.downlink import Downlink
from rxpipe.blocks.subspace.vectors import local_zero_forcing
from support.scenarios import started

RADIOS, ANTENNAS, USERS, NOISE = 5, 6, 7, 3.0
AIR = Air(training="assigned-pilots", radios=RADIOS, antennas=ANTENNAS, users=USERS, subcarriers=12, pilot_length=5)


class Network:
    """One block. Radio 1 serves nobody."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.serves = rng.random((RADIOS, USERS)) < 0.5
        self.serves[1], self.serves[rng.choice([0, 2, 3, 4], USERS), range(USERS)] = False, True
        self.true = gaussian(rng, RADIOS, ANTENNAS, USERS) * 10 ** rng.uniform(0, 1.5, (RADIOS, 1, USERS))
        roots = gaussian(rng, RADIOS, ANTENNAS, 2, dtype=complex)
        self.residual = NOISE * np.eye(ANTENNAS) + roots @ roots.conj().mT
        self.unserved = rng.random((RADIOS, USERS)) * ~self.serves

    @property
    def known(self):
        return self.true.astype(np.complex64).astype(complex) * self.serves[:, None]

    def pairs(self):
        radios, users = np.nonzero(self.serves)
        own, starts = self.known[radios, :, users], np.searchsorted(radios, range(RADIOS + 1))
        covariances = own[:, :, None] * own[:, None].conj()
        statistics = 0 * covariances, covariances, self.residual, np.full(RADIOS, NOISE), self.unserved, 0
        channels = own.astype(np.complex64)[None, None]
        return PairChannels(Span(0, 1), channels, users.copy(), starts, np.zeros((USERS, 1)), *statistics)

    def precoders(self, **settings):
        """The message, and its vectors as [radio, antenna, user]."""
        found, dense = started(Downlink(**settings), AIR).process(self.pairs()), np.zeros_like(self.known)
        for user, place in np.argwhere(found.clusters >= 0):
            dense[found.clusters[user, place], :, user] = found.vectors[0, 0, user].reshape(-1, ANTENNAS)[place]
        return found, dense

    def twin(self, method):
        if method == "zf":
            return user_centric.zero_forcing(self.known, self.serves)
        return user_centric.local_mmse(self.known, self.serves, self.residual)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["mmse", "zf"])
def test_combiners_and_precoders_are_the_papers(method, seed):
    network, samples = Network(seed), gaussian(np.random.default_rng(9), 1, 14, 12, AIR.channels)
    expected = network.twin(method)
    assert_close(network.precoders(precoder=method)[1], expected, 2e-3)
    (found,) = started(ClusterCombiner(method=method), AIR).process(network.pairs(), Frames(Span(0, 1), samples))
    gains = np.einsum("lak,lak->k", expected.conj(), network.known)
    unbiased = samples.reshape(168, -1)[-AIR.data_samples :] @ expected.reshape(-1, USERS).conj() / gains
    assert_close(found.symbols[0, 0], unbiased, 2e-3)


@pytest.mark.parametrize("case", ["two interferers", "the user and one", "the user and a sum", "no channel"])
def test_zero_forcing_stays_finite_among_collinear_users(case):
    network = Network(0)
    network.serves[[0, 2]], network.serves[[1, 3, 4]], true = True, False, network.true
    twins = {"two interferers": 1, "the user and one": 0}
    true[:, :, 2] = (0.3 + 2j) * true[:, :, twins[case]] if case in twins else true[:, :, 0] + 2 * true[:, :, 1]
    true[:, :, 2] *= case != "no channel"
    found, vectors = network.precoders(precoder="zf")
    assert np.isfinite(found.powers).all()
    heard = abs(vectors[:, :, 0].ravel().conj() @ network.known.reshape(-1, USERS)) / np.linalg.norm(true[::2, :, 0])
    let_through = {"the user and one": [0, 2], "the user and a sum": list(range(USERS))}.get(case, [0])
    assert np.flatnonzero(heard > 1e-3).tolist() == let_through and heard[0] > 0.1
    frames = Frames(Span(0, 1), gaussian(np.random.default_rng(1), 1, 14, 12, AIR.channels))
    (estimates,) = started(ClusterCombiner(method="zf"), AIR).process(network.pairs(), frames)
    assert np.isfinite(estimates.symbols).all() and abs(estimates.symbols).max() < 10
    assert np.flatnonzero(np.isinf(estimates.variance)).tolist() == [2] * (case == "no channel")


@pytest.mark.parametrize("powers", ["duality", "paper"])
def test_duality_gives_each_user_its_nominal_uplink_sinr(powers):
    network = Network(3)
    found, vectors = network.precoders(powers=powers)
    nominal = user_centric.nominal_couplings(
        vectors, network.known, network.serves, network.unserved, powers == "paper"
    )
    shares = found.powers[0, 0]
    assert shares.min() > 0 and shares.std() > 0.05 and shares.sum() == pytest.approx(USERS)
    uplink = user_centric.sinr(nominal, np.ones(USERS), NOISE)
    np.testing.assert_allclose(user_centric.sinr(nominal.T, shares, NOISE), uplink, rtol=1e-4)


def test_local_zero_forcing_takes_the_strongest_independent_users():
    channels = gaussian(np.random.default_rng(0), 2, 6, 3, dtype=complex)
    channels[0, 1] = 2j * channels[0, 4]
    gains = np.array([1, 50, 2, 30, 60, 0.1])
    for block, (rows, chosen) in enumerate(
        zip(local_zero_forcing(channels, gains, False), [[2, 3, 4], [1, 3, 4]], strict=True)
    ):
        expected = np.zeros((6, 3), complex)
        expected[chosen] = np.linalg.pinv(channels[block, chosen].T).conj()
        assert_close(rows, expected / np.maximum(np.linalg.norm(expected, axis=1, keepdims=True), 1e-30), 1e-9)
    partial, expected = local_zero_forcing(channels, gains, True)[1], channels[1].copy()
    expected[[1, 4]] = np.linalg.pinv(channels[1, [1, 4]].T).conj()
    assert_close(partial, expected / np.linalg.norm(expected, axis=1, keepdims=True), 1e-9)


@pytest.mark.parametrize("precoder", ["local-zf", "local-partial-zf"])
def test_local_precoders_share_equal_budgets_by_gain(precoder):
    network = Network(1)
    found, vectors = network.precoders(precoder=precoder)
    sent, gains = (abs(vectors) ** 2).sum(axis=1) * found.powers[0, 0], (abs(network.known) ** 2).sum(axis=1)
    assert_close(sent, USERS / 4 * gains / np.maximum(gains.sum(axis=1, keepdims=True), 1e-30), 1e-5)


def test_link_gains_give_the_true_sinr_in_both_directions():
    network = Network(2)
    found, vectors = network.precoders()
    channels = network.true.reshape(-1, USERS).T[None, None]
    gains = link_gains(found, Truth(Span(0, 1), None, channels, None, None, None, NOISE, 1))
    couplings = abs(np.einsum("lak,laj->kj", vectors.conj(), network.true)) ** 2
    for way, expected in ("uplink", (couplings, 1)), ("downlink", (couplings.T, found.powers[0, 0])):
        rates = np.log2(1 + user_centric.sinr(*expected, NOISE))
        np.testing.assert_allclose(bounds.optimistic_rate(*gains[way]), rates, rtol=1e-4)


def test_the_bounds_are_ordered_and_meet_at_their_limits():
    rng, others = np.random.default_rng(0), np.full((20000, 1), 3.0)
    steady, fading = np.full((20000, 1), 6.0 + 0j), 20 + 8 * gaussian(rng, 20000, 1, dtype=complex)
    assert bounds.optimistic_rate(steady, others) == pytest.approx(np.log2(10))
    assert bounds.use_and_forget_rate(steady, others) == pytest.approx(np.log2(10))
    assert bounds.conditional_rate(steady, others, 200, 1) == pytest.approx(0.995 * np.log2(10))
    forgetful, optimistic = bounds.use_and_forget_rate(fading, others), bounds.optimistic_rate(fading, others)
    assert forgetful == pytest.approx(np.log2(1 + 400 / (4 + 128)), rel=0.01)
    assert bounds.conditional_rate(fading, others, 10**6, 0) == pytest.approx(forgetful, rel=1e-4)
    assert forgetful < bounds.conditional_rate(fading, others, 200, 4) < optimistic - 0.2
    assert bounds.conditional_rate(fading, others, 10**8, 10**4) == pytest.approx(optimistic, rel=1e-3)


def test_power_efficiency_is_the_share_of_the_subspace_that_is_right():
    covariance = np.diag([3.0, 3, 0, 0])
    projectors = np.array([np.diag(each) for each in ([1.0, 1, 0, 0], [1, 0, 0, 0], [1, 0, 1, 0], [0, 0, 1, 1])])
    np.testing.assert_allclose(bounds.power_efficiency(projectors, covariance), [1, 1, 0.5, 0])
