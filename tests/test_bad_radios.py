"""A radio that sends nothing of use is left out, the others decode its frames, and it comes back."""

import functools

import numpy as np
import pytest

from rxpipe import Air
from support.outages import Scene
from support.runs import run

FRAMES, RADIO = 360, 3
CUT = slice(203, 283)  # not on a batch's edges
BACK = slice(CUT.stop + 25, CUT.stop + 50)  # ends 500 blocks after the return
SMALL = Air(radios=4, antennas=2, users=3, subcarriers=48)


@functools.lru_cache(maxsize=1)
def eight_radios(training):
    return Scene(Air(training=training), FRAMES)


@functools.cache
def small(training="random-pilots"):
    return Scene(Air(**SMALL.table() | {"training": training}), 120, snr_db=20)


def training_of(flowgraph):
    return "gst" if flowgraph.startswith("gst") else "random-pilots"


@pytest.mark.parametrize("flowgraph", ["gevd", "gevd-iterative", "gst"])
def test_one_radio_of_eight_is_cut_off_and_comes_back(flowgraph, tmp_path):
    scene = eight_radios(training_of(flowgraph))
    whole, never, cut = (
        scene.received(tmp_path, flowgraph, samples)
        for samples in (scene.samples, scene.never_with(RADIO), scene.cut(RADIO, CUT))
    )
    without, back = cut.rate(CUT) / never.rate(CUT), cut.rate(BACK) / whole.rate(BACK)
    print(f"{flowgraph}: {without:.3f} of the rate without that radio; {back:.3f} of the whole rate after its return")
    assert cut.summary["blocks"] == {"delivered": 10 * FRAMES, "degraded": 800, "dropped": 0}
    assert without >= 0.95 and back >= 0.99
    assert never.rate(BACK) < 0.99 * whole.rate(BACK), "the radio must matter"
    took_part = np.ones_like(cut.radios)
    took_part[CUT, :, RADIO] = 0
    np.testing.assert_array_equal(cut.radios, took_part)
    assert cut.gain(CUT) == pytest.approx(never.gain(CUT), abs=0.02)
    assert cut.overconfidence_db(CUT) == pytest.approx(never.overconfidence_db(CUT), abs=0.5)


def spoilt(scene, fault, frames):
    samples = scene.samples.copy()
    own = samples[frames, :, :, 1]
    if fault == "clipped":
        rail = 30 * abs(own).std()
        own.view(np.float32)[:] = (100 * own.view(np.float32)).clip(-rail, rail)
    elif fault == "one NaN":
        own[:, 9, 17, 1] = np.nan
    elif fault == "a slot of zeros":
        own[:, 5] = 0
    else:
        own[:] = {"NaN": np.nan, "infinite": np.inf}[fault]
    return samples


@pytest.mark.parametrize("fault", ["NaN", "infinite", "clipped", "a slot of zeros"])
@pytest.mark.parametrize("flowgraph", ["gevd", "gevd-iterative", "gst", "gst-paper", "gst-local"])
def test_bad_samples_give_what_silence_gives_and_are_named_once(flowgraph, fault, tmp_path, caplog):
    """To the bit, also afterwards: so they reach no statistic."""
    scene, frames = small(training_of(flowgraph)), slice(43, 70)
    found = scene.received(tmp_path, flowgraph, spoilt(scene, fault, frames)[:90])
    assert caplog.text.count("Radio 1 sent") == 1
    assert found.summary["absent_by_radio"] == [0, 27 * 4, 0, 0]
    np.testing.assert_array_equal(found.symbols, scene.received(tmp_path, flowgraph, scene.cut(1, frames)[:90]).symbols)


@pytest.mark.parametrize(
    "run_as", ["gevd", "gevd run.bands=2", "gevd-iterative", "least-squares", "gst", "gst-paper", "gst-local"]
)
def test_a_lone_nan_costs_its_radio_one_frame(run_as, tmp_path):
    flowgraph, *settings = run_as.split()
    scene, frames = small(training_of(flowgraph)), slice(45, 46)
    found = scene.received(tmp_path, flowgraph, spoilt(scene, "one NaN", frames), *settings)
    assert found.summary["blocks"] == {"delivered": 480, "degraded": 4, "dropped": 0}
    assert np.isfinite(found.symbols).all()
    silence = scene.received(tmp_path, flowgraph, scene.cut(1, frames), *settings)
    assert found.rate(frames) > 0.95 * silence.rate(frames)


@pytest.mark.parametrize(
    "run_as", ["gevd", "gevd covariance.method=window", "gevd clusters.serving=2", "gevd-iterative", "gst"]
)
def test_a_radio_that_starts_late_is_learnt(run_as, tmp_path):
    flowgraph, *settings = run_as.split()
    scene, early, last = small(training_of(flowgraph)), slice(0, 40), slice(100, 120)
    whole, late = (scene.received(tmp_path, flowgraph, s, *settings) for s in (scene.samples, scene.cut(1, early)))
    assert late.summary["blocks"] == {"delivered": 480, "degraded": 160, "dropped": 0}
    assert late.rate(last) > 0.93 * whole.rate(last)


def test_frames_with_no_radio_left_are_dropped_with_their_cause(tmp_path):
    scene = small()
    found = scene.received(tmp_path, "gevd", scene.cut(slice(None), slice(20, 31), np.nan))
    assert (found.summary["dropped_by_cause"], len(found.symbols)) == ({"bad samples": 44}, 109)


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_a_coarse_converter_is_not_taken_for_clipping(bits, tmp_path):
    scene = small()
    values = scene.samples[:30].view(np.float32)
    step, top = 3 * values.std() / 2**bits, 2 ** (bits - 1)
    coarse = (np.floor(values / step).clip(-top, top - 1) + 0.5).view(np.complex64)
    assert scene.received(tmp_path, "gevd", coarse).summary["blocks"]["degraded"] == 0


@pytest.mark.parametrize("preamble", ["false", "true"])
def test_in_time_the_front_end_finds_just_the_faults_that_were_made(preamble):
    air = "air.radios=4", "air.users=3", "air.subcarriers=48", "air.fft_size=64", "air.cyclic_prefix=8"
    air += f"air.preamble={preamble}", "air.period_frames=40"
    air += ("traffic.seed=2",)  # spares the first preamble
    faults = "traffic.corrupt_nan=0.02", "traffic.corrupt_clip=0.02", "traffic.outages=[[2, 0.05, 0.1]]"
    summary = run("gevd", *air, *faults, frames=160)
    made = summary["injected"]["degraded_blocks"]
    assert summary["blocks"] == {"delivered": 640, "degraded": made, "dropped": 0}
    assert made > 200 and summary["sum_rate"] > 0.9 * run("gevd", *air, frames=160)["sum_rate"]


def test_a_radio_that_misses_the_first_preamble_joins_at_the_next():
    air = "air.radios=4", "air.users=3", "air.subcarriers=48", "air.fft_size=64", "air.cyclic_prefix=8"
    summary = run(
        "gevd", *air, "air.preamble=true", "air.period_frames=40", "traffic.outages=[[2, 0, 0.01]]", frames=80
    )
    assert summary["absent_by_radio"] == [0, 0, 40 * 4, 0]


def test_silence_at_every_radio_is_no_fault(tmp_path):
    scene = small()
    found = scene.received(tmp_path, "gevd", scene.cut(slice(None), slice(20, 31)))
    assert found.summary["blocks"] == {"delivered": 480, "degraded": 0, "dropped": 0}
