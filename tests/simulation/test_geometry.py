import numpy as np
import pytest

from rxpipe import Air
from rxpipe.blocks.simulation import geometry as geometry_module
from rxpipe.blocks.simulation.draws import Draws
from rxpipe.blocks.simulation.scenario import Scenario


def geometry_of(radios, users, **settings):
    scenario, air = Scenario(**settings), Air(radios=radios, users=users)
    return geometry_module.geometry_of(scenario, air, Draws(scenario.seed)), np.zeros(users, int)


@pytest.mark.parametrize("radios", [1, 2, 5, 16])
def test_the_way_to_a_radio_is_the_shortest_over_the_wrapped_copies(radios):
    geometry, visits = geometry_of(radios, 50, speed_mps=30)
    places = geometry.places(visits, 20.0)
    shifts = np.arange(-8, 9)
    copies = (
        geometry.radios[:, None] + (geometry.size.real * shifts + 1j * geometry.size.imag * shifts[:, None]).ravel()
    )
    np.testing.assert_allclose(abs(geometry.offsets(places)), abs(places[:, None, None] - copies).min(axis=2))


def test_path_loss_follows_its_law():
    geometry, visits = geometry_of(4, 20, shadowing_db=0, loss_at_1m_db=40, loss_exponent=3, height_m=25)
    distance = np.hypot(abs(geometry.offsets(geometry.places(visits, 0.0))), 25)
    np.testing.assert_allclose(geometry.links(visits, 0.0).gain, 1e-4 / distance**3)


def test_squares_hold_equally_many_users_who_reach_the_four_corners():
    geometry, visits = geometry_of(16, 32, layout="squares", reach="corners", spacing_m=300)
    places = geometry.places(visits, 0.0) / 300
    column, row = places.real.astype(int), places.imag.astype(int)
    assert np.bincount(4 * row + column).tolist() == [2] * 16
    for gains, x, y in zip(geometry.links(visits, 0.0).gain, column, row, strict=True):
        assert set(np.flatnonzero(gains)) == {(y + up) % 4 * 4 + (x + on) % 4 for up in (0, 1) for on in (0, 1)}


@pytest.mark.parametrize("layout", ["random", "squares"])
def test_users_start_clear_of_the_radios(layout):
    geometry, visits = geometry_of(4, 2000, layout=layout, height_m=0, min_distance_m=40)
    assert 40 <= abs(geometry.offsets(geometry.places(visits, 0.0))).min() < 41


def test_users_move_at_their_speed_and_join_again_elsewhere():
    geometry, visits = geometry_of(8, 8, speed_mps=3)
    np.testing.assert_allclose(abs(geometry.places(visits, 2.0) - geometry.places(visits, 0.0)), 6)
    assert (geometry.places(visits + 1, 0.0) != geometry.places(visits, 0.0)).all()


def test_shadowing_keeps_its_deviation_and_changes_smoothly_along_the_way():
    geometry, visits = geometry_of(16, 500, loss_exponent=0, loss_at_1m_db=0, shadowing_db=6, speed_mps=1)
    decibels = {way: 10 * np.log10(geometry.links(visits, way).gain).ravel() for way in (0, 25, 49.9, 50.1, 200)}
    for values in decibels.values():
        assert (values.mean(), values.std()) == pytest.approx((0, 6), abs=0.25)
    assert abs(decibels[49.9] - decibels[50.1]).max() < 0.3
    assert abs(np.corrcoef(decibels[0], decibels[200])[0, 1]) < 0.05


@pytest.mark.parametrize(("radios", "side"), [(1, 10), (2, 100), (32, 400), (200, 1000)])
def test_radios_in_an_area_keep_their_spacing(radios, side):
    for seed in range(5):
        places = geometry_of(radios, 1, area_m=side, spacing_m=50, seed=seed)[0].radios
        assert len(places) == radios
        assert 0 <= places.view(float).min() <= places.view(float).max() <= side
        assert (abs(places[:, None] - places)[~np.eye(radios, dtype=bool)] >= 50).all()


@pytest.mark.parametrize("seconds", [0.0, 77.0])
def test_users_fill_an_area_evenly_and_it_does_not_wrap(seconds):
    geometry, visits = geometry_of(8, 4000, area_m=500, spacing_m=50, speed_mps=20)
    places = geometry.places(visits, seconds)
    counts, *_ = np.histogram2d(places.real, places.imag, 4, [(0, 500)] * 2)
    assert counts.sum() == 4000
    assert abs(counts - 250).max() < 55
    np.testing.assert_array_equal(geometry.offsets(places), places[:, None] - geometry.radios)
    steps = abs(geometry.places(visits, seconds + 1) - places)
    assert (np.median(steps), steps.max()) == pytest.approx((20, 20))


def test_users_in_an_area_start_clear_of_the_radios():
    geometry, visits = geometry_of(4, 2000, area_m=400, height_m=0, min_distance_m=40)
    assert 40 <= abs(geometry.offsets(geometry.places(visits, 0.0))).min() < 41
