import itertools

import numpy as np
import pytest

from reference.transforming import bins_of
from rxpipe import Air, Span
from rxpipe.blocks.frontend.distributed_time import DistributedTime
from rxpipe.blocks.messages import Slots
from support.scenarios import Drop, started

FRAMES = 9


def sent_in_pieces(block, samples, cuts, missing=()):
    """Each piece is wiped once the block has had it, so nothing can come from a slot that was kept."""
    slots, found = samples.reshape(-1, *samples.shape[2:]), []
    for first, end in itertools.pairwise(cuts):
        if first not in missing:
            piece = slots[first:end].copy()
            found += block.process(Slots(Span(first, end - first), piece))
            piece[:] = 0
    block.finish()
    return {m.span.first + i: values for m in found for i, values in enumerate(m.values)}


@pytest.mark.parametrize("scheme", ["gst", "superimposed", "regular-pilots"])
@pytest.mark.parametrize("shape", [(14, 12), (7, 1), (1, 9), (5, 3)])
@pytest.mark.parametrize("share", [1, 0.3, 0.03])
def test_any_batching_of_slots_gives_the_batch_result(scheme, shape, share):
    slots, width = shape
    air = Air(training=scheme, radios=3, users=3, block_slots=slots, block_subcarriers=width, subcarriers=2 * width)
    drop = Drop(air, FRAMES)
    cuts = [0, *np.flatnonzero(np.random.default_rng(1).random(FRAMES * slots - 1) < share) + 1, FRAMES * slots]
    found = sent_in_pieces(started(DistributedTime(), air), drop.samples, cuts)
    assert np.array([found[frame] for frame in range(FRAMES)]).tobytes() == drop.bins.values.tobytes()
    if scheme != "regular-pilots":
        np.testing.assert_allclose(
            drop.bins.values, bins_of(drop.samples, width), atol=1e-5 * abs(drop.bins.values).max()
        )


def test_a_frame_that_lacks_a_slot_is_counted_and_leaves_no_trace():
    air = Air(training="gst", subcarriers=24)
    drop, block = Drop(air, 4), started(DistributedTime(), air)
    found = sent_in_pieces(block, drop.samples, range(4 * 14 + 1), missing=(20, 28))
    assert (list(found), dict(block.setup.dropped)) == ([0, 3], {"incomplete": 4})
    assert found[3].tobytes() == drop.bins.values[3].tobytes()
