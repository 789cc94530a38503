import itertools

import numpy as np
import pytest

from reference.simulated import by_block, generate, powers
from rxpipe import Air
from rxpipe.message import FOREVER

TINY = Air(radios=2, antennas=2, users=4, subcarriers=1, block_subcarriers=1)


def test_users_with_full_buffers_always_send_and_never_change():
    _, truths = generate(TINY, 40)
    assert by_block(truths, "active").all()
    assert {truth.steady_until for truth in truths} == {FOREVER}


def test_bursts_have_their_share_and_length_and_silence_the_channel():
    _, truths = generate(TINY, 4000, activity=0.3, burst_frames=5)
    active = by_block(truths, "active")
    assert active.mean(axis=0) == pytest.approx(0.3, abs=0.06)
    for user in active.T:
        assert np.gcd.reduce(np.diff(np.flatnonzero(np.diff(user)))) == 5
    np.testing.assert_array_equal(by_block(truths, "channels").any(axis=2), active)


def test_users_stay_leave_and_join_again_elsewhere():
    _, truths = generate(TINY, 960, stay_seconds=0.064, away_seconds=0.032)
    for user in by_block(truths, "active").T:
        runs = [(present, len(list(run))) for present, run in itertools.groupby(user)]
        assert set(runs[1:-1]) == {(True, 64), (False, 32)}
    for truth in truths:
        np.testing.assert_array_equal(powers(truth).any(axis=1), truth.active[0, 0])
    assert len({powers(truth)[0].sum() for truth in truths} - {0}) in (10, 11)


@pytest.mark.parametrize(
    "settings", [{"speed_mps": 5}, {"stay_seconds": 0.1}, {"stay_seconds": 0.1, "away_seconds": 0.05}]
)
def test_statistics_change_exactly_when_the_truth_says(settings):
    _, truths = generate(TINY, 400, **settings)
    assert len({truth.steady_until for truth in truths}) > 3
    for earlier, later in itertools.pairwise(truths):
        assert earlier.steady_until >= earlier.span.end
        same = np.array_equal(earlier.direct, later.direct) and np.array_equal(earlier.scattered, later.scattered)
        assert same == (later.span.first < earlier.steady_until)
