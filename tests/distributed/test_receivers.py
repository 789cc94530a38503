"""The flowgraphs ducerc, mace and lsfd, whole."""

import functools
import os
import signal

import numpy as np
import pytest

from rxpipe import Air, UsageError
from rxpipe.runtime.endpoints import configured
from rxpipe.runtime.planner import _warn_once, make_plan
from rxpipe.runtime.supervisor import run_plan
from support.outages import Scene
from support.restarts import rate_of_later_frames, rates_after_restart
from support.runs import ROOT, TOYS, estimates, run

NAMES = ["ducerc", "mace", "lsfd"]
SMALL = Air(radios=4, antennas=3, users=3, subcarriers=48)
KEYS = "air.radios=4", "air.antennas=3", "air.users=3", "air.subcarriers=48"
APART = "clusters.serving=[[0,1,2],[3,4],[5,6,7]]", "air.users=3"  # five links, and one user at each radio


@functools.cache
def scene():
    return Scene(SMALL, 400, snr_db=15, fixed_phase=True)


def test_help_from_other_radios_improves_the_estimates_and_the_rate():
    local, helped, central = (run(name, "clusters.serving=3", frames=400) for name in ("lsfd", "ducerc", "gevd"))
    assert helped["nmse_db"] < local["nmse_db"] - 1
    assert local["sum_rate"] < helped["sum_rate"]
    assert helped["sum_rate"] > 0.95 * central["sum_rate"]
    assert helped["fronthaul"]["scalars_per_block"] < 0.8 * Air().block_samples * Air().channels


@pytest.mark.parametrize(
    ("run_as", "pilots", "combining"),
    [
        ("lsfd", 0, 0),
        ("ducerc combiner.combiner=v", 2 * 5 * 4, 0),
        ("ducerc combiner.combiner=v estimator.low_rank=2", 2 * 5 * 2 * 4, 0),
        ("ducerc", 2 * 5 * 4, 2 * 5),
        ("mace combiner.combiner=v", 5 * 4, 0),
        ("mace combiner.combiner=v estimator.form=printed", 5 * 4, 0),
        ("mace combiner.combiner=v estimator.estimation=local", 0, 0),
        ("mace combiner.combiner=v estimator.estimation=central", 5 * 4 * 4 + 5 * 4, 0),
    ],
)
def test_the_fronthaul_is_as_the_manual_says(run_as, pilots, combining):
    """64 frames have a review at every batch."""
    name, *keys = run_as.split()
    rank = (1 + ("low_rank" in run_as)) * (name == "ducerc")
    review = 8 * (3 + 1) + 8 * 3 * 3 + 2 * 5 * 2 * rank**2
    expected = pilots + combining + 8 * (164 + 1) + review / 80
    assert run(name, *APART, *keys, frames=64)["fronthaul"]["scalars_per_block"] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_neither_threads_nor_batching_change_the_output(name, tmp_path):
    run(name, *KEYS, frames=40, output=tmp_path / "plain")
    apart = [f"{block}.worker=radio" for block in ("despread", "gains", "estimator", "combiner")]
    run(name, *KEYS, *apart, frames=40, output=tmp_path / "apart")
    np.testing.assert_array_equal(estimates(tmp_path / "apart"), estimates(tmp_path / "plain"))
    path = tmp_path / "single.toml"
    text = (ROOT / f"flowgraphs/{name}.toml").read_text().replace("framer -> despread", "framer -> single -> despread")
    path.write_text(f"{text}\n[single]\nblock = '{TOYS}:FrameByFrame'\n")
    run(path, *KEYS, frames=40, output=tmp_path / "single")
    np.testing.assert_allclose(estimates(tmp_path / "single"), estimates(tmp_path / "plain"), atol=1e-3)


@pytest.mark.parametrize("radio", [0, 2])
@pytest.mark.parametrize("name", NAMES)
def test_the_trees_form_again_without_a_lost_radio(name, radio, tmp_path):
    lost, late, back = slice(43, 200), slice(150, 200), slice(350, 400)
    whole, never, cut = (
        scene().received(tmp_path, name, samples, "clusters.serving=all")
        for samples in (scene().samples, scene().never_with(radio), scene().cut(radio, lost, np.nan))
    )
    assert cut.summary["blocks"] == {"delivered": 1600, "degraded": 157 * 4, "dropped": 0}
    assert np.isfinite(cut.symbols).all() and np.isfinite(cut.variance).all()
    assert cut.rate(late) > 0.93 * never.rate(late)
    assert cut.rate(back) > 0.93 * whole.rate(back)


@pytest.mark.parametrize("name", NAMES)
def test_a_user_whose_radios_are_all_lost_is_unknown(name, tmp_path):
    found = scene().received(tmp_path, name, scene().cut(0, slice(20, 40))[:56], "clusters.serving=[[0],[0,1],[2,3]]")
    assert np.isinf(found.variance[20:40, :, 0]).all() and not found.symbols[20:40, ..., 0].any()
    assert np.isfinite(found.variance[..., 1:]).all() and np.isfinite(found.variance[48:]).all()


@pytest.mark.parametrize("name", NAMES)
def test_any_scale_and_silence(name, tmp_path):
    usual, tiny, huge = (scene().received(tmp_path, name, scene().samples[:48] * s) for s in (1, 2.0**-20, 2.0**15))
    for other in tiny, huge:
        assert other.rate(slice(48)) == pytest.approx(usual.rate(slice(48)), rel=1e-3)
    late = scene().received(tmp_path, name, scene().cut(slice(None), slice(24)))
    assert np.isfinite(late.symbols).all()
    assert late.rate(slice(300, 400)) > 0.93 * scene().received(tmp_path, name, scene().samples).rate(slice(300, 400))


@pytest.mark.parametrize(
    "run_as",
    [
        "ducerc air.radios=1", "ducerc air.antennas=1", "ducerc air.users=1", "ducerc estimator.model=low-rank",
        "ducerc estimator.block_rank=1 estimator.low_rank=3", "ducerc traffic.sample_type=ci16",
        "ducerc air.subcarriers=1 air.block_subcarriers=1", "mace air.radios=2 air.antennas=1",
        "mace estimator.estimation=central estimator.form=printed", "lsfd combiner.combiner=l-mmse",
        "lsfd combiner.combiner=partial-zf", "lsfd combiner.combiner=mr fusion.weights=equal", "p-mmse",
        "p-mmse combiner.combiner=p-rzf combiner.serving=2", "p-mmse combiner.combiner=mr",
    ],
)  # fmt: skip
def test_other_sizes_and_settings_decode(run_as):
    name, *keys = run_as.split()
    summary = run(name, *KEYS, "air.users=2", "air.modulation=qpsk", "traffic.snr_db=20", *keys, frames=120)
    assert summary["ser"] < 0.15


@pytest.mark.parametrize("name", NAMES)
def test_a_saved_state_is_accurate_at_once_and_gives_way_on_another_scale(name, tmp_path, caplog):
    keys, path = (*KEYS, "air.subcarriers=24", "clusters.serving=[[0,1,2],[0,2,3],[1,3]]"), tmp_path / "state"
    rates = rates_after_restart(path, name, keys, first=256, count=8)
    assert rates["loaded"] == pytest.approx(rates["settled"], rel=0.05)
    assert rates["loaded"] > 1.1 * rates["cold"]
    cold, stale = (
        rate_of_later_frames(name, *keys, *more, first=256, count=48, gain=0.01)
        for more in ((), (f"run.load_state={path}",))
    )
    assert stale > 0.95 * cold and "afresh" in caplog.text


@pytest.mark.parametrize(
    ("keys", "warns"), [((), False), (("clusters.serving=4",), True), (("air.users=11",), True), (APART, False)]
)
def test_the_check_says_when_summaries_are_no_smaller_than_samples(keys, warns, caplog):
    _warn_once.cache_clear()
    make_plan(configured("ducerc", list(keys)))
    assert ("no smaller than its raw samples" in caplog.text) == warns


@pytest.mark.parametrize(
    ("run_as", "complaint"),
    [
        ("ducerc estimator.low_rank=5", "a radio has 4 antennas"),
        ("ducerc clusters.serving=9", "there are 8 radios"),
        ("ducerc combiner.per_radio=false", "per_radio = true"),
        ("lsfd air.training=gst", "needs random pilots"),
        ("mace air.pilot_length=1", "pilot_length"),
        ("p-mmse clusters.serving=3", "combiner.serving"),
    ],
)
def test_bad_settings_are_refused(run_as, complaint):
    with pytest.raises(UsageError, match=complaint):
        run(*run_as.split(), frames=8)


def test_the_other_radios_go_on_while_one_radios_process_restarts():
    apart = [f"{block}.worker=radio" for block in ("despread", "gains", "estimator", "combiner")]
    keys = "air.radios=3", "air.users=2", "air.subcarriers=12", "air.slot_rate=700", "run.max_delay=2"
    plan, seen = make_plan(configured("ducerc", [*keys, *apart, "run.placement=processes"]), True, 10**4), []

    def watch(outcome):
        if outcome.delivered > 10 and not seen:
            os.kill(outcome.processes["radio 1"], signal.SIGKILL)
        if outcome.delivered > 10:
            seen.append((outcome.delivered, outcome.degraded))
        return outcome.degraded > 0 and outcome.delivered - outcome.degraded > seen[0][0] + 40

    summary = run_plan(plan, watch).summary()
    assert summary["restarts"] == {"radio 1": 1}
    assert summary["absent_by_radio"] == [0, summary["blocks"]["degraded"], 0]
    assert 0 < summary["blocks"]["degraded"] < summary["blocks"]["delivered"] - seen[0][0] - 40
