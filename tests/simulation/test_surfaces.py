import numpy as np
import pytest
import threadpoolctl

from reference import reflection
from reference.simulated import by_block, covariances, generate, powers
from rxpipe import Air
from rxpipe.blocks.simulation.channels import Fading, direct_paths
from rxpipe.blocks.simulation.draws import Draws
from rxpipe.blocks.simulation.geometry import geometry_of
from rxpipe.blocks.simulation.scenario import Scenario
from rxpipe.blocks.simulation.surface_phases import weakest_phases
from rxpipe.blocks.simulation.surfaces import Surfaces

SMALL = Air(radios=3, antennas=2, users=3, subcarriers=50, block_subcarriers=1, block_slots=5)
PAPER = Air(users=5, subcarriers=1, block_subcarriers=1)
ROOM = {"area_m": 100, "spacing_m": 1, "loss_at_1m_db": 26, "loss_exponent": 2.2, "shadowing_db": 0, "rice_db": 10}


@pytest.fixture(autouse=True)
def one_blas_thread():
    """On a busy machine, more threads make these small products far slower."""
    with threadpoolctl.threadpool_limits(1):
        yield


def world(air, **settings):
    scenario, draws, visits = Scenario(**ROOM | settings), Draws(3), np.zeros(air.users, int)
    geometry = geometry_of(scenario, air, draws)
    places, links, sent = geometry.places(visits, 0.0), geometry.links(visits, 0.0), 1e6 * (1 + np.arange(air.users))
    received = links.gain * sent[:, None]
    surfaces = Surfaces(scenario, air, geometry, draws, places, sent, received)
    return geometry, surfaces, direct_paths(scenario, air.antennas, links, received), (places, visits, sent)


def received_power(seed, **settings):
    return powers(generate(PAPER, 1, seed=seed, **ROOM | settings)[1][0])


@pytest.mark.parametrize(
    ("elements", "rice_db", "rule"), [(2, 0, "random"), (7, 3, "weighted"), (12, 0, "paper"), (5, -20, "weighted")]
)
def test_second_moments_are_those_of_a_cascade_drawn_element_by_element(elements, rice_db, rule):
    settings = {"surface_elements": elements, "rice_db": rice_db, "surface_phases": rule, "surface_gain_db": 10}
    _, surfaces, paths, users = world(SMALL, surfaces=2, **settings)
    power, incoming = surfaces.incoming(*users)
    twin = reflection.cascaded(
        np.random.default_rng(1), 40000, paths.direct, paths.scattered_power[..., None, None] * paths.correlation,
        incoming, power / (1 + 10 ** (rice_db / 10)), surfaces.phases(paths.direct, incoming), surfaces.outgoing,
        surfaces.outgoing_scattered,
    ).reshape(40000, -1)  # fmt: skip
    fading = Fading(surfaces.added_to(paths, *users))
    drawn = fading.channels(Draws(1), np.arange(400), 100).reshape(40000, -1).astype(complex)

    expected, measured = (each.T @ each.conj() / len(each) for each in (twin, drawn))
    scale = np.sqrt(np.outer(expected.diagonal().real, expected.diagonal().real))
    assert abs((measured - expected) / scale).max() < 0.03
    stated = np.zeros_like(expected)
    for user, block in enumerate(covariances(fading)):
        stated[6 * user : 6 * user + 6, 6 * user : 6 * user + 6] = block
    within_a_radio = np.kron(np.eye(9), np.ones((2, 2))) > 0
    assert abs((stated - expected) / scale)[within_a_radio].max() < 0.03


def test_the_papers_hops_follow_its_path_loss_and_the_planar_array():
    geometry, surfaces, _, (places, visits, sent) = world(SMALL, surfaces=2, surface_elements=9, surface_loss="paper")
    power, incoming = surfaces.incoming(places, visits, sent)
    way = places - surfaces.places[:, None]
    distance = np.hypot(abs(way), 10)
    np.testing.assert_allclose(power, sent * 10**-2.8 / distance**3.67)
    np.testing.assert_allclose(abs(incoming[..., 5]) ** 2, power * 10 / 11)
    np.testing.assert_allclose(incoming[..., 5] / incoming[..., 0], np.exp(1j * np.pi * (2 * way.imag - 10) / distance))
    gain = 10**-2.8 / abs(geometry.radios - surfaces.places[:, None]) ** 3.67
    np.testing.assert_allclose(abs(surfaces.outgoing[:, 4, ::2]) ** 2, gain * 10 / 11)
    np.testing.assert_allclose(surfaces.outgoing_scattered[..., 1, 1], gain / 11)


@pytest.mark.parametrize("gain_db", [-10, 0, 7])
def test_surface_gain_db_is_the_reflected_over_the_direct_power(gain_db):
    # Without lines of sight, the phases do not matter.
    plain = received_power(1, rice_db=-100, snr_db=5)
    added = received_power(1, rice_db=-100, snr_db=5, surfaces=3, surface_gain_db=gain_db) - plain
    assert 10 * np.log10(added.sum() / plain.sum()) == pytest.approx(gain_db, abs=0.01)


def test_weighted_phases_raise_the_gain_and_the_lemma_lowers_it():
    def mean_db(**settings):
        return np.mean([10 * np.log10(received_power(seed, **settings).sum(axis=1)) for seed in range(12)])

    none = mean_db()
    random, paper, weighted = (mean_db(surfaces=2, surface_phases=rule) for rule in ("random", "paper", "weighted"))
    assert random - none == pytest.approx(3, abs=1)
    assert none < paper < random - 0.5
    assert weighted > random + 5
    assert mean_db(surfaces=2, surface_loss="paper") == pytest.approx(none, abs=0.1)


def test_the_lemma_takes_the_weakest_eigenvector_of_the_sum_over_links():
    rng = np.random.default_rng(2)
    incoming, outgoing, start = (np.exp(2j * np.pi * rng.random(shape)) for shape in [(1, 3, 5), (1, 5, 4), (1, 5)])
    links = np.array([user * channel for user in incoming[0] for channel in outgoing[0].T])
    weakest = np.linalg.svd(links)[2][-1].conj()
    ratio = weakest_phases(incoming, outgoing, start)[0] / (weakest / abs(weakest))
    np.testing.assert_allclose(ratio, ratio[0])


@pytest.mark.parametrize("rule", ["random", "paper", "weighted"])
def test_users_that_are_away_reflect_nothing(rule):
    _, truths = generate(SMALL, 160, surfaces=2, surface_phases=rule, stay_seconds=0.006, away_seconds=0.03)
    assert {0, 1} <= set(by_block(truths, "active").sum(axis=1))
    for truth in truths:
        np.testing.assert_array_equal(powers(truth).any(axis=1), truth.active[0, 0])


def test_sixteen_bit_samples_leave_room_for_the_reflections():
    samples, _ = generate(SMALL, 8, surfaces=2, surface_gain_db=30, snr_db=50, sample_type="ci16")
    assert 4096 < abs(samples.view(np.float32)).max() < 32767
