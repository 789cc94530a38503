"""The radios' combiners and their fusion, against the equations on the whole cluster."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from reference.kernel_cases import assert_close, gaussian, quick
from rxpipe import Air, Span
from rxpipe.blocks.detection.fusion import Fusion
from rxpipe.blocks.distributed.local_combiner import LocalCombiner
from rxpipe.blocks.distributed.lsfd import Lsfd
from rxpipe.blocks.distributed.tree_combiner import TreeCombiner
from rxpipe.blocks.distributed.trees import Trees, without_radios
from rxpipe.blocks.estimation.serving import serves_of
from rxpipe.blocks.messages import Frames, LocalChannels, LocalEstimates
from support.lockstep import in_lockstep
from support.scenarios import changed, started

SPAN, BLOCKS = Span(0, 1), 11


def air_of(radios, antennas, users):
    return Air(radios=radios, antennas=antennas, users=users, subcarriers=BLOCKS, block_subcarriers=1, block_slots=9)


def covariances(rng, count, size):
    roots = gaussian(rng, count, size, 2 * size, dtype=complex)
    return roots @ roots.conj().mT / size / 4


def ragged(rng, users, radios):
    ranked = np.array([rng.permutation(radios) for _ in range(users)], np.int32)
    return np.where(np.arange(radios) < rng.integers(1, radios + 1, (users, 1)), ranked, -1)


def radio_with(rng, radio, ranked, antennas, gains=None):
    users = np.flatnonzero((ranked == radio).any(axis=1)).tolist()
    channels, (errors, others) = (
        gaussian(rng, 1, BLOCKS, len(users), antennas),
        (covariances(rng, len(users), antennas) for _ in range(2)),
    )
    return LocalChannels(
        SPAN, radio, users, channels, ranked, errors, others, covariances(rng, 1, antennas)[0], gains, 1
    )


@quick
@given(radios=st.integers(1, 5), antennas=st.integers(1, 5), users=st.integers(1, 9))
@pytest.mark.parametrize("form", ["w", "v"])
def test_the_radios_together_apply_the_clusters_combiner(form, radios, antennas, users):
    rng, air = np.random.default_rng(1), air_of(radios, antennas, users)
    ranked, frames = ragged(rng, users, radios), Frames(SPAN, gaussian(rng, 1, 9, BLOCKS, air.channels))
    local = [radio_with(rng, radio, ranked, antennas) for radio in range(radios)]
    blocks = [started(TreeCombiner(combiner=form), changed(air, radios=1), radio=radio) for radio in range(radios)]
    sent, _ = in_lockstep([b.process(local[r], frames.at_radio(r, air)) for r, b in enumerate(blocks)])
    found = started(Fusion(), air).process(tuple(message for (message,) in sent))

    everywhere = np.zeros((BLOCKS, radios, antennas, users), complex)
    for each in local:
        everywhere[:, each.radio][..., each.users] = each.channels[0].swapaxes(1, 2)
    data = frames.samples[0, 4:].reshape(5, BLOCKS, radios, antennas)
    for user, cluster in enumerate(map(np.flatnonzero, serves_of(ranked, radios))):
        heard = everywhere[:, cluster].reshape(BLOCKS, -1, users)
        own, others, members = heard[..., [user]], np.delete(heard, user, axis=2), [local[r] for r in cluster]
        if form == "w":
            rest = block_diag(*(r.residual + r.errors.sum(axis=0) for r in members)) + others @ others.conj().mT
        else:
            rest = block_diag(*((r.others + r.errors)[r.users.index(user)] for r in members))
        w = np.linalg.solve(rest, own)[..., 0]
        sinr = np.vecdot(w, own[..., 0]).real
        expected = np.vecdot(w, data[:, :, cluster].reshape(5, BLOCKS, -1)) / sinr
        assert_close(found.symbols[0, ..., user], expected.T, 3e-4)
        assert_close(sum(m.weights[0, :, m.users.index(user)] for (m,) in sent if user in m.users), sinr, 1e-4)


@quick
@given(radios=st.integers(1, 6), users=st.integers(1, 9), lost=st.sets(st.integers(0, 5), max_size=3))
def test_a_sum_reaches_all_that_are_left_in_two_transmissions_for_each_link(radios, users, lost):
    rng = np.random.default_rng(2)
    whole, values = ragged(rng, users, radios), rng.random((radios, users, 2))
    ranked, serves = without_radios(whole, sorted(lost)), serves_of(whole, radios) & ~np.isin(range(radios), list(lost))

    def summed(radio):
        trees = Trees(radio, ranked)
        yield (yield from trees.sum(values[radio, trees.users]))

    found, scalars = in_lockstep([summed(radio) for radio in range(radios)])
    for radio, (sums,) in enumerate(found):
        np.testing.assert_allclose(sums, np.einsum("kr,rkv->kv", serves, values)[serves[:, radio]])
    assert scalars == 2 * 2 * np.maximum(serves.sum(axis=1) - 1, 0).sum()


def test_partial_zero_forcing_cancels_the_strong_users_for_each_other():
    local = radio_with(np.random.default_rng(3), 0, np.zeros((5, 1), np.int32), 4, np.array([1, 40, 30, 2, 27.0]))
    v, gains = started(LocalCombiner(combiner="partial-zf"), air_of(1, 4, 5)).combiners(local)
    h, strong, weak = local.channels[0].swapaxes(1, 2), [1, 2, 4], [0, 3]
    assert_close(v[..., strong], np.linalg.pinv(h[..., strong]).conj().mT * gains[:, None, strong], 1e-4)
    assert_close(v[..., weak], h[..., weak])
    assert_close(np.vecdot(v, h, axis=1).real, gains, 1e-4)


def test_learnt_weights_near_the_optimal_ones():
    rng, air = np.random.default_rng(4), changed(air_of(3, 1, 1), modulation="qpsk")
    gains, noise = np.array([1, 0.5, 0.8], np.float32), np.array([[0.9, 0.2j, 0], [0.5j, 0.3, 0], [0, 0.1, 1.2]])
    blocks = {name: started(Lsfd(weights=name), air) for name in ("lsfd", "equal")}
    errors = {name: [] for name in blocks}
    for first in range(0, 800, 8):
        sent = np.exp(0.5j * np.pi * (rng.integers(4, size=(8, BLOCKS, 5, 1)) + 0.5))
        values = (gains * sent + gaussian(rng, 8, BLOCKS, 5, 3) @ noise.T / np.sqrt(2)).astype(np.complex64)
        local = tuple(
            LocalEstimates(Span(first, 8), [0], values[..., [r]], np.full((8, BLOCKS, 1), gains[r]), r)
            for r in range(3)
        )
        for name, block in blocks.items():
            errors[name].append(np.mean(abs(block.process(local).symbols - sent) ** 2))
    covariance = noise @ noise.conj().T
    assert np.mean(errors["lsfd"][50:]) == pytest.approx(
        1 / (gains @ np.linalg.solve(covariance, gains)).real, rel=0.05
    )
    assert np.mean(errors["equal"]) == pytest.approx(covariance.sum().real / gains.sum() ** 2, rel=0.05)
    assert np.mean(errors["lsfd"][50:]) < 0.8 * np.mean(errors["equal"])
