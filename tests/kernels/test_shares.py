import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reference import sharing as twin
from reference.kernel_cases import as_received, assert_close, gaussian, quick
from rxpipe.blocks.kernels.shares import Products, Solver, System, gram_products


@quick
@given(blocks=st.integers(1, 35), left=st.integers(1, 40), entries=st.integers(1, 37), terms=st.integers(1, 9))
@pytest.mark.parametrize("conjugate", [False, True])
def test_products_agree_with_the_twin(conjugate, blocks, left, entries, terms):
    rng = np.random.default_rng(1)
    a, b = as_received(gaussian(rng, blocks, left)), as_received(gaussian(rng, blocks, 3, 5))
    table = rng.integers(0, (left, 15), (entries, terms, 2))
    assert_close(Products(table, conjugate)(a, b), twin.products(a, b, table, conjugate))


@quick
@given(blocks=st.integers(1, 35), users=st.integers(1, 11), radios=st.integers(1, 4), antennas=st.integers(1, 5))
def test_solutions_from_the_radios_grams_agree_with_the_twin(blocks, users, radios, antennas):
    rng = np.random.default_rng(2)
    serves = rng.random((radios, users)) < 0.5
    serves[:, own := int(rng.integers(users))] = True
    channels = gaussian(rng, blocks, radios, users, antennas) * serves[:, :, None]
    lists = [np.flatnonzero(row) for row in serves]
    each = [channels[:, radio, listed] for radio, listed in enumerate(lists)]
    grams = [gram_products(*own_channels.shape[1:])(own_channels, own_channels) for own_channels in each]
    starts, outputs = np.cumsum([0] + [gram.shape[1] for gram in grams]), np.cumsum([1, *map(len, lists)])
    system = System(own, list(zip(starts[:-1], lists, strict=True)), outputs[:-1], 0)
    found = Solver([system], starts[-1])(as_received(np.concatenate(grams, axis=1)))
    x, sinr = twin.solution(channels.swapaxes(2, 3).reshape(blocks, -1, users), own)
    assert_close(found[:, 1:], x[:, np.concatenate(lists)], 1e-4)
    assert_close(found[:, 0], sinr, 1e-4)


def test_tables_that_reach_outside_are_refused():
    with pytest.raises(ValueError, match="do not fit"):
        gram_products(3, 2)(*np.zeros((2, 4, 5), np.complex64))
    with pytest.raises(ValueError, match="outside"):
        Solver([System(0, [(1, [0, 1])], [1], 0)], 3)
    with pytest.raises(ValueError, match="overlap"):
        Solver([System(0, [(0, [0, 1])], [0], 0)], 3)
