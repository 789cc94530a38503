"""The UMi torus and its scheduler."""

import itertools

import numpy as np
import pytest

from rxpipe import Air, Span, UsageError
from rxpipe.blocks.assignment import AWAY, OUTAGE, PILOT, RADIOS, from_listed, hops, listed
from rxpipe.blocks.simulation import urban
from rxpipe.blocks.simulation.channels import sector_scattering
from rxpipe.blocks.simulation.draws import Draws
from rxpipe.blocks.simulation.scenario import Scenario
from rxpipe.blocks.simulation.scheduler import Clusters
from rxpipe.blocks.simulation.uplink import Uplink
from support.runs import run


def air_of(**keys):
    return Air(**{"training": "assigned-pilots", "radios": 12, "antennas": 4, "users": 40, "pilot_length": 8} | keys)


def test_path_loss_at_distances_worked_by_hand():
    """Before the breakpoint of 210 m at 3.5 GHz, and beyond it."""
    seen, hidden = urban.path_loss_db(np.array([10.0, 100, 1000]), 3.5)
    np.testing.assert_allclose(seen, [66.76, 85.31, 119.15], atol=0.01)
    np.testing.assert_allclose(hidden, [73.46, 104.64, 139.89], atol=0.01)
    np.testing.assert_allclose(urban.sight_probability(np.array([10.0, 18, 36, 100])), [1, 1, 0.684, 0.231], atol=1e-3)


def test_links_mix_the_two_laws_with_their_shadowing():
    torus = urban.Torus(Scenario(model="umi", area_m=400), Air(radios=100, antennas=1, users=1000), Draws(1))
    visits = np.zeros(1000, int)
    ground = np.maximum(abs(torus.offsets(torus.places(visits, 0))), 10)
    assert ground.max() <= 200 * 2**0.5
    loss, chance = -10 * np.log10(torus.links(visits, 0).gain), urban.sight_probability(ground)
    seen, hidden = urban.path_loss_db(ground, 3.7)
    deviation = loss - (chance * seen + (1 - chance) * hidden)
    variance = chance * 4**2 + (1 - chance) * 7.82**2 + chance * (1 - chance) * (seen - hidden) ** 2
    assert abs(deviation.mean()) < 0.1 and abs((deviation**2).mean() / variance.mean() - 1) < 0.02


@pytest.mark.parametrize(("antennas", "rank"), [(4, 1), (16, 1), (32, 2), (64, 4)])
def test_grid_channels_are_whole_beams(antennas, rank):
    beams = np.fft.fft(np.eye(antennas), norm="ortho")
    for angle in np.random.default_rng(0).uniform(-np.pi, np.pi, 20):
        found = beams.conj().T @ sector_scattering(np.array(angle), np.pi / 8, antennas, "grid") @ beams
        nearest = np.argsort(-np.cos(2 * np.pi * np.arange(antennas) / antennas - angle))[:rank]
        np.testing.assert_allclose(found, np.diag(np.isin(range(antennas), nearest) * antennas / rank), atol=1e-9)


@pytest.mark.parametrize(("channel", "turn"), [("off-grid", lambda a: a), ("array", lambda a: np.pi * np.sin(a))])
def test_other_channels_are_rays_across_the_sector(channel, turn):
    rays = np.exp(-1j * np.arange(9)[:, None] * turn(0.7 + np.linspace(-0.2, 0.2, 4001)))
    np.testing.assert_allclose(
        sector_scattering(np.array(0.7), 0.4, 9, channel), rays @ rays.conj().T / 4001, atol=2e-3
    )


def test_users_join_the_strongest_radios_that_have_their_pilot_free():
    clusters, lowest = Clusters(air_of(radios=3, users=5, pilot_length=2), places=2), lambda free: free[0]
    for user, margins in enumerate([[9, 5, 3], [9, 0.5, 3], [9, 5, 3], [9, 5, 0.5], [0.5, 0.5, 3]]):
        clusters.join(user, np.array(margins), 0, lowest)
    assert listed(clusters.table) == [[0, 1, 0, 0, 1], [1, 1, 1, 0, 2], [1, 1, 2, 1], [], [0, 1, 3, 2]]
    clusters.leave(0)
    clusters.join(3, np.array([9, 5, 0.5]), 0, lowest)
    assert listed(clusters.table)[:4:3] == [None, [0, 1, 0, 0, 1]]


def test_a_full_square_hands_on_and_sequences_meet_at_most_once():
    air = air_of(radios=20, users=20, pilot_length=1, sounding_subcarriers=5)
    clusters = Clusters(air, places=1)
    for user in range(20):
        clusters.join(user, np.eye(20)[user], 2, lambda free: free[0])
    resources = hops(air, clusters.table, Span(7, 5))
    for one, other in itertools.combinations(range(20), 2):
        assert np.sum(resources[:, one] == resources[:, other]) == (one // 5 != other // 5)


@pytest.mark.parametrize("traffic", [{"stay_seconds": 0.1, "away_seconds": 0.05}, {"speed_mps": 300}])
def test_assignments_stay_valid_and_depend_on_the_frame_alone(traffic):
    air, scenario = air_of(pilot_length=5), Scenario(model="umi", area_m=800, cluster_size=4, **traffic)
    uplink, frames = Uplink(scenario, air), range(0, 1100, 16)
    tables = [uplink.assignment(frame) for frame in frames]
    for table in tables:
        assert listed(from_listed(listed(table), air)) == listed(table)
    assert len({table.tobytes() for table in tables}) > 4
    assert any((table[:, PILOT] == OUTAGE).any() for table in tables)
    assert any((table[:, PILOT] == AWAY).any() for table in tables) == ("stay_seconds" in traffic)
    for number in 60, 3:
        np.testing.assert_array_equal(Uplink(scenario, air).assignment(frames[number]), tables[number])
        np.testing.assert_array_equal(uplink.assignment(frames[number]), tables[number])
        truth = uplink.scene(Span(frames[number], 1))[2]
        np.testing.assert_array_equal(truth.active[0, 0], tables[number][:, PILOT] >= 0)


def test_the_papers_network_serves_about_675_pairs_and_everyone():
    air = air_of(radios=40, antennas=16, users=100, pilot_length=20)
    tables = [Uplink(Scenario(model="umi", seed=seed), air).assignment(0) for seed in range(4)]
    assert 640 < np.mean([(table[:, RADIOS] >= 0).sum() for table in tables]) < 710
    assert np.mean([table[:, PILOT] < 0 for table in tables]) < 0.01


@pytest.mark.parametrize(
    ("name", "key", "words"),
    [
        ("subspace", "traffic.rice_db=3", 'no meaning with traffic.model "umi"'),
        ("gevd", "traffic.channel=array", 'no meaning with traffic.model "testbed"'),
        ("gevd", "traffic.cluster_size=2", "no meaning with air.training"),
        ("gevd", "air.sounding_subcarriers=7", "belongs to assigned pilots"),
        ("subspace", "air.sounding_subcarriers=30", "Set it to 31"),
        ("subspace", "air.pilot_length=70", "Set it to 71"),
        ("subspace", "air.users=4000", "Set it to 67"),
        ("subspace", "air.sounding_subcarriers=1901", "leave no data"),
        ("subspace", "air.fft_size=128", "cannot carry the assignment"),
        ("subspace", "subspaces.beams=false", 'the method "pursuit"'),
        ("subspace", "preset=papr", "paper"),
        ("gevd", "preset=paper", "has no preset"),
        ("gevd", "air.training=assigned-pilots", 'Use the flowgraph "subspace"'),
        ("lsfd", "air.training=assigned-pilots", 'Use the flowgraph "subspace"'),
        ("gst", "air.training=assigned-pilots", 'Use the flowgraph "subspace"'),
        ("subspace-local", "combiner.combiner=mr", 'fuse with "lsfd"'),
    ],
)
def test_keys_that_do_not_fit_are_refused(name, key, words):
    with pytest.raises(UsageError, match=words):
        run(name, key, frames=1)
