"""The NumPy receiver that the benchmarks compare with does the same job."""

import runpy

import numpy as np

from reference.simulated import by_block, generate, powers
from rxpipe import Air
from rxpipe.blocks.modulation import constellation
from support.runs import ROOT, estimates, run


def test_the_numpy_receiver_is_as_accurate_as_gevd():
    air = Air()
    samples, truths = generate(air, 400)
    receiver = runpy.run_path(str(ROOT / "tools/benchmarks/numpy_receiver.py"))["NumpyReceiver"](air)
    symbols = np.concatenate([receiver.process(first, samples[first : first + 4]) for first in range(0, 400, 4)])
    decided = abs(symbols[200:].reshape(-1, 1) - constellation(air.modulation).astype(np.complex64)).argmin(axis=1)
    errors = (decided != by_block(truths, "sent")[2000:].ravel()).mean()
    assert 0.8 < errors / run("gevd", frames=400)["ser"] < 1.25


def test_the_numpy_receivers_for_bins_give_what_ours_give(tmp_path):
    air, peer = Air(training="gst"), runpy.run_path(str(ROOT / "tools/benchmarks/numpy_gst.py"))
    samples, truths = generate(air, 24)
    found = {
        "gst-paper": peer["matched_filter"](samples, air)[0],
        "gst": peer["soft_iteration"](samples, air, powers(truths[0]), 2)[0],
    }
    for name, keys in ("gst-paper", []), ("gst", ["soft-detector.passes=2", "soft-detector.least_progress=0"]):
        run(name, *keys, frames=24, output=tmp_path / name)
        assert np.mean(abs(estimates(tmp_path / name) - found[name].ravel()) ** 2) < 1e-4
