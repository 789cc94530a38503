"""Whole receivers on generated traffic."""

import functools

import numpy as np
import pytest

from rxpipe import Air, Setup
from rxpipe.blocks.estimation.clusters import Clusters
from rxpipe.blocks.estimation.oracle_covariances import true_clusters
from rxpipe.blocks.estimation.sampler import Sampler
from rxpipe.blocks.frontend.despread import Despread
from rxpipe.blocks.frontend.framer import Framer
from rxpipe.blocks.messages import Truth
from rxpipe.blocks.sources.generator import Generator
from support.runs import estimates, generate, run


@functools.cache
def rate(flowgraph, *assignments, frames=400):
    return run(flowgraph, *assignments, frames=frames)["sum_rate"]


def test_knowing_more_gives_more():
    assert 3 * rate("least-squares") < rate("gevd") < rate("oracle-covariances") < rate("oracle-channels")


@pytest.mark.parametrize(
    ("assignment", "share"),
    [
        ("gevd.model=combined", 0.9),
        ("gevd.model=block-diagonal", 0.8),
        ("gevd.model=low-rank", 0.7),
        ("covariance.method=window", 0.9),
        ("mmse-filters.combiner=v", 0.9),
        ("mmse-filters.combiner=blended", 0.9),
    ],
)
def test_each_option_comes_near_the_oracle(assignment, share):
    assert rate("gevd", assignment) > share * rate("oracle-covariances")


@pytest.mark.parametrize("serving", [4, [list(range(user % 3, 8 - user % 2)) for user in range(8)]])
def test_clusters_come_near_an_oracle_with_the_same_choice(serving):
    oracle = rate("oracle-covariances", f"oracle-covariances.serving={serving}")
    assert rate("gevd", f"clusters.serving={serving}") > 0.85 * oracle


@pytest.mark.parametrize(
    "air",
    [
        "radios=1 antennas=1 users=1",
        "radios=5 antennas=3 users=9 pilot_length=5",
        "radios=2 antennas=9 users=3 pilot_length=2 block_subcarriers=1 block_slots=3 subcarriers=7",
    ],
)
def test_awkward_shapes_come_near_the_oracle(air):
    assignments = [f"air.{each}" for each in air.split()]
    assert rate("gevd", *assignments) > 0.8 * rate("oracle-covariances", *assignments)


def test_a_short_memory_follows_users_that_come_and_go():
    churn = "traffic.stay_seconds=0.3"
    assert rate("gevd", churn, "covariance.memory=500", frames=1000) > 1.05 * rate("gevd", churn, frames=1000)


def test_learnt_clusters_hold_nearly_all_of_the_best_power():
    air = Air()
    blocks = Generator(), Framer(), Despread(), Sampler(), Clusters(serving=3)
    generator, framer, despread, sampler, clusters = blocks
    for block in blocks:
        block.start(Setup(air, frames=304))
    for message in generator.stream():
        if isinstance(message, Truth):
            truth = message
        else:
            served = clusters.process(*sampler.process(despread.process(*framer.process(message))))
    power = np.einsum("kraa->kr", truth.scattered).real
    learnt, best = (
        np.take_along_axis(power, c, 1).sum(axis=1) for c in (served.clusters, true_clusters(3, truth, air))
    )
    assert (learnt > 0.9 * best).all()


@pytest.mark.parametrize("flowgraph", ["gevd", "least-squares"])
@pytest.mark.parametrize("damage", ["silence at first", "a dead antenna", "twin antennas", "a burst of NaN"])
def test_degenerate_samples_do_not_stop_the_receiver(damage, flowgraph, tmp_path):
    generate(tmp_path / "rec", frames=200)
    samples = estimates(tmp_path / "rec").reshape(200, -1, 32)
    if damage == "silence at first":
        samples[:20] = 0
    elif damage == "a dead antenna":
        samples[..., 5] = 0
    elif damage == "twin antennas":
        samples[..., 5] = samples[..., 4]
    else:
        samples[:3, :, 7] = np.nan
    samples.tofile(tmp_path / "rec.sigmf-data")
    summary = run(flowgraph, source=tmp_path / "rec", output=tmp_path / "out")
    assert summary["sum_rate"] > 0.85 * rate(flowgraph, frames=200)
    assert np.isfinite(estimates(tmp_path / "out").reshape(200, -1)[3:]).all()
