import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rxpipe import Air, Setup, Span
from rxpipe.blocks.estimation.averages import PilotAverages
from rxpipe.blocks.estimation.covariance import Covariance
from rxpipe.blocks.messages import ServedPilots

AIR = Air(radios=3, antennas=3, users=2, pilot_length=3)
CLUSTERS = np.array([[0, 2], [1, -1]], np.int32)


def pilots(blocks):
    rng = np.random.default_rng(blocks)
    vectors = rng.standard_normal((blocks, 3, 18), np.float32).view(np.complex64)
    return vectors, rng.integers(3, size=(blocks, 2))


def assert_weighted_means(moments, vectors, index, weights, users=(0, 1)):
    y, share = vectors.astype(complex), weights / weights.sum()
    for user in users:
        cluster = moments.clusters[user]
        heard = np.concatenate([y[:, :, 3 * radio :][:, :, :3] * (radio >= 0) for radio in cluster], axis=2)
        own = heard[np.arange(len(y)), index[:, user]]
        np.testing.assert_allclose(moments.own[user], np.einsum("b,bi,bj->ij", share, own, own.conj()), atol=1e-10)
        every = np.einsum("b,bpi,bpj->ij", share / 3, heard, heard.conj())
        np.testing.assert_allclose(moments.every[user], every, atol=1e-10)


@pytest.mark.parametrize("window", [False, True])
@settings(derandomize=True, max_examples=20, deadline=None, database=None)
@given(st.lists(st.integers(1, 70), min_size=1, max_size=8), st.integers(2, 40))
def test_averages_match_their_definition_for_any_chunks(window, chunks, memory):
    vectors, index = pilots(sum(chunks))
    averages = PilotAverages(AIR, CLUSTERS, memory, window, keep=False)
    for part in np.split(np.arange(len(index)), np.cumsum(chunks)[:-1]):
        averages.add(vectors[part], index[part])
    age = np.arange(len(index))[::-1]
    weights = (age < memory) * 1.0 if window else (1 - 2 / (memory + 1)) ** age
    moments = averages.moments(Span(0, 1))
    assert_weighted_means(moments, vectors, index, weights)
    assert moments.blocks == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    last = vectors[:, :, 6:].astype(complex)
    expected = np.einsum("b,bpi,bpj->ij", weights / weights.sum() / 3, last, last.conj())
    np.testing.assert_allclose(moments.radios[2], expected, atol=1e-10)


def test_a_new_cluster_starts_with_the_stored_blocks():
    vectors, index = pilots(90)
    averages = PilotAverages(AIR, CLUSTERS, 50, window=False, keep=True)
    averages.add(vectors, index)
    averages.serve(np.array([[0, 2], [0, 1]], np.int32))
    weights = (1 - 2 / 51) ** np.arange(90)[::-1]
    assert_weighted_means(averages.moments(Span(0, 1)), vectors, index, weights, users=[0])
    assert_weighted_means(averages.moments(Span(0, 1)), vectors[40:], index[40:], weights[40:], users=[1])


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.sets(st.integers(0, 400), min_size=1), st.sampled_from([1, 20, 64]))
def test_every_frame_has_statistics_by_the_time_it_has_come(frames, refresh_frames):
    block, covered = Covariance(refresh_frames=refresh_frames), []
    block.start(Setup(AIR))
    for frame in sorted(frames):
        for moments in block.process(ServedPilots(Span(frame, 1), *pilots(2), CLUSTERS, True)):
            covered += range(moments.span.first, moments.span.end)
        assert frame in covered
    assert covered == sorted(set(covered))


def test_samples_that_are_not_finite_or_overflow_stay_out():
    vectors, index = pilots(8)
    vectors[0, 1, 4], vectors[5, 0, 0] = np.nan, 1e25
    block = Covariance(method="window")
    block.start(Setup(AIR))
    *_, moments = block.process(ServedPilots(Span(0, 8), vectors, index, CLUSTERS, True))
    assert_weighted_means(moments, np.delete(vectors, [0, 5], 0), np.delete(index, [0, 5], 0), np.ones(6))
