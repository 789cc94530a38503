"""The scripts for DUCERC and MACE, on small cases."""

import importlib
import itertools

import numpy as np
import pytest

from reference.kernel_cases import gaussian
from rxpipe import Span
from rxpipe.blocks.messages import Moments
from support.runs import ROOT


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools" / "papers")
    return importlib.import_module


@pytest.mark.parametrize("rank", [1, 2])
def test_ducerc_converges_to_the_central_low_rank_filter(script, rank):
    convergence, rng, pilots = script("ducerc_convergence"), np.random.default_rng(1), 4
    rest, rays = gaussian(rng, 9, 12, 60, dtype=complex), gaussian(rng, 9, 12, 3, dtype=complex) * [1, 0.6, 0.2]
    others, users = rest @ rest.conj().mT / 60, rays @ rays.conj().mT / 4
    moments = Moments(Span(0, 1), None, pilots * users + others, users + others, None, 10000)
    steps = list(itertools.islice(convergence.iterate(moments, 4, pilots, 0, rank), 60))
    first, last = (
        convergence.distances(steps[n][0], convergence.central_low_rank(moments, pilots, rank)) for n in (0, -1)
    )
    assert np.median(first) > 0.1 and np.median(last) < 1e-3


def test_mace_gains_over_local_estimation_in_the_papers_setting(script):
    figures = script("mace_figures")
    local, master = (figures.median_error_db(figures.FIRST, each, "improved", 6) for each in ("local", "master"))
    assert master < local - 2.5
