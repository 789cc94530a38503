"""The slow path, by hand."""

import dataclasses

import numpy as np
import pytest

from reference import user_centric
from reference.kernel_cases import gaussian
from rxpipe import Air, Span
from rxpipe.blocks.bounds import power_efficiency
from rxpipe.blocks.frontend.despread import Despread
from rxpipe.blocks.messages import Frames
from rxpipe.blocks.simulation.scenario import Scenario
from rxpipe.blocks.simulation.uplink import Uplink
from rxpipe.blocks.subspace.learner import SubspaceLearner
from rxpipe.blocks.subspace.pursuit import low_rank_part
from rxpipe.blocks.subspace.sounding import Sounding
from rxpipe.blocks.subspace.tyler import Tyler
from support.scenarios import started

AIR = Air(
    training="assigned-pilots", radios=5, antennas=16, users=14, pilot_length=6,
    subcarriers=8, block_subcarriers=4, block_slots=10,
)  # fmt: skip


def learnt(frames, spoil=None, traffic=None, **settings):
    """Yields each issue of subspaces with the truth at the start of its span."""
    uplink = Uplink(scenario := Scenario(model="umi", area_m=700, cluster_size=2, **traffic or {}), AIR)
    despread, tap, learner = (started(each, AIR) for each in (Despread(), Sounding(), SubspaceLearner(**settings)))
    ahead = Uplink(scenario, AIR)
    for first in range(0, frames, 8):
        samples = uplink.frames(Span(first, 8))[0]
        whole = Frames(Span(first, 8), spoil(first, samples) if spoil else samples, None, uplink.assignment(first))
        pilots = despread.process(dataclasses.replace(whole, samples=np.nan_to_num(whole.samples)))
        for issue in filter(None, map(learner.process, tap.process(pilots, whole))):
            yield issue, ahead.scene(Span(issue.span.first, 1))[2]


def of_pairs(issue, truth):
    radios, pilots = np.nonzero(issue.users >= 0)
    return issue.projectors[radios, pilots], truth.scattered[issue.users[radios, pilots], radios]


def captured(issue, truth):
    projectors, true = of_pairs(issue, truth)
    return np.einsum("pij,pji->p", projectors, true).real / np.einsum("pii->p", true).real


def test_pursuit_nears_its_optimum_and_ignores_outliers():
    rng = np.random.default_rng(0)
    direction, window = gaussian(rng, 8, 1), 0.1 * gaussian(rng, 8, 120, dtype=complex)
    window += direction * gaussian(rng, 1, 120)
    window[:, ::8] += 30 * gaussian(rng, 8, 15)
    window /= np.sort(np.linalg.norm(window, axis=0))[59]
    (low,) = low_rank_part(window[None], 0.25)
    top = np.linalg.svd(low)[0][:, 0]
    assert abs(top.conj() @ direction)[0] > 0.995 * np.linalg.norm(direction)
    cost = user_centric.pursuit_cost(window, low, 0.25)
    for other in [0 * low, window, 0.9 * low, 1.1 * low, *(low + 0.1 * gaussian(rng, 20, 8, 120))]:
        assert cost < user_centric.pursuit_cost(window, other, 0.25)
    assert not low_rank_part(np.zeros((2, 8, 40), complex), None).any()


@pytest.mark.parametrize(("method", "least"), [("tyler", 0.8), ("pursuit", 0.95)])
def test_subspaces_on_the_grid_are_found(method, least):
    *_, last = learnt(256, method=method)
    assert power_efficiency(*of_pairs(*last)).mean() > least


def test_tyler_keeps_the_fringes_that_pursuit_cuts_off():
    tyler, pursuit = (
        captured(*list(learnt(256, traffic={"channel": "array"}, method=method))[-1]) for method in ("tyler", "pursuit")
    )
    assert np.median(tyler) > 0.98 and np.median(pursuit) < 0.8


def test_the_noise_and_the_unserved_users_are_learnt():
    *_, (issue, truth) = learnt(400, spoil=lambda _, samples: samples * np.float32(100))
    true = 1e4 * np.einsum("klii->lk", truth.scattered).real / 16
    assert (issue.noise > 0.95e4).all() and (issue.noise < 1.3e4).all()
    loud = (true > 5e4) & ~(issue.users[:, :, None] == np.arange(14)).any(axis=1)
    assert loud.any() and abs(np.median(issue.unserved[loud] / true[loud]) - 1) < 0.25


def test_a_user_that_moves_is_tracked():
    """At 200 m/s the subspaces of the start are soon wrong."""
    issues = list(learnt(1000, traffic={"channel": "off-grid", "speed_mps": 200}))
    assert min(np.median(captured(*each)) for each in issues[2:]) > 0.93
    assert np.quantile(captured(issues[2][0], issues[-1][1]), 0.25) < 0.6


def test_issues_cover_every_frame_and_are_made_ahead_of_time():
    assert [issue.span[:2] for issue, _ in learnt(176)] == [(0, 64), (64, 64), (128, 64), (192, 64)]


@pytest.mark.parametrize("method", ["tyler", "pursuit"])
def test_nan_and_silence_at_one_radio_leave_its_subspaces_alone(method):
    def spoil(first, samples):
        samples[..., :16] *= np.float32(np.nan if 120 <= first < 140 else not 180 <= first < 240)
        return samples

    *_, (issue, truth) = learnt(256, spoil, method=method)
    assert all(np.isfinite(each).all() for each in (issue.projectors, issue.residual, issue.noise, issue.unserved))
    assert 0.9 < issue.noise[0] < 1.3 and np.median(captured(issue, truth)[: np.sum(issue.users[0] >= 0)]) > 0.9


def test_tyler_survives_a_long_time_without_noise():
    rng, tyler, every = np.random.default_rng(0), Tyler((1, 1, 4), 32), np.ones((1, 1), bool)
    direction = gaussian(rng, 4, dtype=complex) * [1, 1, 1, 0]
    for turn in range(40):
        tyler.add(every, gaussian(rng, 1, 512, 1) * direction, np.array([512 * turn]))
        (basis,) = tyler.bases(every)
        assert np.linalg.norm(basis.conj().T @ direction) > 0.999 * np.linalg.norm(direction)
