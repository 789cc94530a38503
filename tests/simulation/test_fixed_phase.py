import numpy as np
import pytest

from reference.simulated import by_block, generate
from rxpipe import Air


@pytest.mark.parametrize("fixed", [False, True])
def test_the_line_of_sight_is_the_mean_only_with_a_fixed_phase(fixed):
    _, truths = generate(Air(radios=2, users=3), 200, fixed_phase=fixed)
    mean, direct = by_block(truths, "channels").mean(axis=0), truths[0].direct
    assert (np.linalg.norm(mean - fixed * direct, axis=1) < 0.1 * np.linalg.norm(direct, axis=1)).all()
