"""The GEVD tracker and the filters, on exact statistics."""

import numpy as np
import pytest
import scipy.linalg

from rxpipe import Air, Setup, Span
from rxpipe.blocks.estimation.gevd import GevdTracker
from rxpipe.blocks.estimation.mmse_filters import MmseFilters
from rxpipe.blocks.messages import Moments

AIR = Air(radios=3, antennas=3, users=5)
TAU = AIR.pilot_length


def statistics(block_rank, low_rank):
    rng = np.random.default_rng(3)

    def positive(size, rank):
        factor = rng.standard_normal((size, rank)) + 1j * rng.standard_normal((size, rank))
        return factor @ factor.conj().T

    def user():
        return positive(9, low_rank) + scipy.linalg.block_diag(*(positive(3, block_rank) for _ in range(3)))

    users = np.stack([user() for _ in range(AIR.users)])
    every = users.sum(axis=0) + np.eye(9)
    radios = np.stack([every[i : i + 3, i : i + 3] for i in (0, 3, 6)])
    clusters = np.tile(np.arange(3, dtype=np.int32), (AIR.users, 1))
    return users, Moments(Span(0, 1), clusters, every + (TAU - 1) * users, every + 0 * users, radios, 1e18)


def started(block):
    block.start(Setup(AIR))
    return block


def error(got, wanted):
    return np.linalg.norm(got - wanted) / np.linalg.norm(wanted)


@pytest.mark.parametrize(
    ("ranks", "settings"),
    [
        ((2, 0), {"model": "block-diagonal", "block_rank": 2}),
        ((0, 2), {"model": "low-rank", "low_rank": 2}),
        ((3, 1), {"sweeps": 300}),
    ],
)
def test_each_model_recovers_covariances_of_its_form(ranks, settings):
    users, moments = statistics(*ranks)
    found = started(GevdTracker(**settings)).process(moments)
    assert error(found.users, users) < 1e-6
    assert error(found.others, moments.every - users) < 1e-6
    assert np.linalg.eigvalsh(found.residual).min() > 0.999  # the noise power is 1


def test_a_low_rank_fit_keeps_the_smallest_generalized_eigenvalues():
    _, moments = statistics(3, 1)
    found = started(GevdTracker(model="low-rank", low_rank=2)).process(moments)
    for fit, every, own in zip(found.users, moments.every, moments.own, strict=True):
        values, x = scipy.linalg.eigh(every, own)
        q = own @ x[:, :2]
        assert error(fit, q * (1 - values[:2]) / (TAU - 1) @ q.conj().T) < 1e-6


def test_warm_starts_carry_the_sweeps_from_one_refresh_to_the_next():
    users, moments = statistics(3, 1)
    tracker = started(GevdTracker(sweeps=1))
    errors = [error(tracker.process(moments).users, users) for _ in range(100)]
    assert errors[-1] < errors[0] / 100


@pytest.mark.parametrize("combiner", ["w", "v"])
def test_filters_follow_the_equations(combiner):
    _, moments = statistics(3, 1)
    found = started(GevdTracker()).process(moments)
    filters = started(MmseFilters(combiner=combiner)).process(found)
    estimators = np.sqrt(TAU) * found.users @ np.linalg.inv(TAU * found.users + found.others)
    errors = found.users - np.sqrt(TAU) * estimators @ found.users
    assert error(filters.estimators, estimators) < 1e-5
    if combiner == "v":
        disturbance = (found.others + errors)[:, None]
    else:
        disturbance = found.residual + np.stack([errors.sum(axis=0)[i : i + 3, i : i + 3] for i in (0, 3, 6)])
    white = filters.whitening @ disturbance @ filters.whitening.conj().swapaxes(2, 3)
    assert abs(white - np.eye(white.shape[-1])).max() < 1e-5
