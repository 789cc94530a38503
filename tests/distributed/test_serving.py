"""The centre's choice of radios, and the radios' timetable."""

import numpy as np

from rxpipe import Air, Setup, Span
from rxpipe.blocks.distributed.serving import ServingChoice
from rxpipe.blocks.distributed.timetable import Timetable
from rxpipe.blocks.messages import RadioGains
from support.scenarios import started

AIR = Air(radios=4, users=2)
GAINS = np.array([[5.0, 1, 9, 3], [2, 8, 0.5, 6]])


def ranked(choice, gains=GAINS, unheard=(), dead=()):
    alive = (radio for radio in range(4) if radio not in dead)
    reports = (RadioGains(Span(0, 8), r, gains[:, r], np.array([0.01]), r not in unheard) for r in alive)
    return choice.process(tuple(reports)).ranked.tolist()


def test_the_strongest_serve_and_a_lost_radio_is_replaced_until_it_returns():
    choice = started(ServingChoice(serving=2), AIR)
    assert ranked(choice) == [[2, 0], [1, 3]]
    assert ranked(choice, unheard=[2]) == [[0, 3], [1, 3]]
    assert ranked(choice, dead=[0, 1, 2]) == [[3, -1], [3, -1]]
    assert ranked(choice) == [[2, 0], [1, 3]]


def test_near_ties_change_nothing():
    choice = started(ServingChoice(serving=2), AIR)
    assert ranked(choice) == ranked(choice, np.array([[5.0, 1, 4.9, 5.1], [2, 7, 7.2, 7.5]]))


def test_listed_radios_are_ranked_and_never_replaced():
    choice = started(ServingChoice(serving=[[0, 1, 3], [2]]), AIR)
    assert ranked(choice) == [[0, 1, 3], [2, -1, -1]]
    assert ranked(choice, unheard=[0, 2]) == [[3, 1, -1], [-1, -1, -1]]


def test_reviews_cover_every_frame_grow_rarer_and_start_anew_after_a_rewiring():
    setup = Setup(AIR)
    timetable = Timetable(setup)
    reviews = [span for first in range(0, 4000, 8) if (span := timetable.review(Span(first, 8)))]
    assert [span.first for span in reviews] == [0, *(span.end for span in reviews[:-1])]
    assert (reviews[0].count, reviews[-1].count) == (8, 256)
    setup.rewirings += 1
    assert timetable.review(Span(4003, 5)) == Span(4003, 5)
