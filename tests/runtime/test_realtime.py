"""Real time: every frame is accounted for, and the slow path holds nothing up."""

import time

import numpy as np
import pytest

from rxpipe import Span
from rxpipe.runtime.endpoints import configured
from rxpipe.runtime.meters import LatencyLog
from rxpipe.runtime.planner import make_plan
from rxpipe.runtime.supervisor import run_plan
from support.runs import ROOT, TOYS, run, with_toy

REPLAY = "source.block=replay", "air.period_frames=400"


@pytest.mark.parametrize(
    "change", [(), ("run.placement=threads",), ("run.placement=processes",), ("run.bands=2",), REPLAY], ids=str
)
def test_overload_drops_whole_frames_and_counts_them(change, tmp_path):
    graph, output = with_toy(tmp_path, "Dawdles"), tmp_path / "out"
    summary = run(graph, "toy.frame_seconds=0.004", *change, frames=1500, output=output, realtime=True)
    delivered, dropped = summary["blocks"]["delivered"], summary["blocks"]["dropped"]
    assert delivered + dropped == 15000
    assert 0 < delivered < dropped == summary["dropped_by_cause"]["late"] == sum(summary["late_behind"].values())
    assert np.fromfile(f"{output}.variance.f32", np.float32).size == delivered * 8
    assert summary["ser"] < 0.3


def test_the_fast_path_does_not_wait_for_a_slow_block(tmp_path):
    text = (
        (ROOT / "flowgraphs/gevd.toml")
        .read_text()
        .replace("mmse-filters -> estimator", "mmse-filters -> toy -> estimator")
    )
    (tmp_path / "late.toml").write_text(f"{text}\n[toy]\nblock = '{TOYS}:HoldsFilters'\npath = '{tmp_path}/go'\n")
    plan = make_plan(configured(str(tmp_path / "late.toml"), []), realtime=True, frames=10**8)

    def release_after_many_frames(outcome):
        if outcome.delivered > 5000:
            (tmp_path / "go").touch()
            return True

    assert run_plan(plan, release_after_many_frames).meters["sampler"].skipped > 0


def test_set_up_is_out_of_the_garbage_collectors_reach(tmp_path):
    summary = run(with_toy(tmp_path, "WatchesCollector"), frames=300, realtime=True)
    assert summary["collectable"] < 2000 < summary["frozen"]


def test_latency_counts_from_when_each_frame_was_due(monkeypatch):
    log = LatencyLog()
    monkeypatch.setattr(time, "monotonic", lambda: 10.0)
    log.add(Span(0, 100, arrival=9.999, spacing=0.001))
    assert [log.summary().at(p) for p in (0, 50, 100)] == pytest.approx([1, 50, 100], rel=2e-3)
    assert log.summary().moments == [pytest.approx((10, 50.5, 100))]


def test_the_latency_log_stays_small(monkeypatch):
    log = LatencyLog()
    for second in range(5000):
        monkeypatch.setattr(time, "monotonic", lambda second=second: second)
        log.add(Span(second, 1, arrival=second - (3 if second == 7 else 0.001)))
    assert len(log.summary().moments) <= 512
    assert max(worst for *_, worst in log.summary().moments) == pytest.approx(3000)


def test_a_slow_observer_of_a_split_band_gets_whole_frames(tmp_path):
    text = (
        (ROOT / "flowgraphs/gevd.toml")
        .read_text()
        .replace("combiner -> scorer", 'combiner -> scorer", "combiner -> toy')
    )
    (tmp_path / "tap.toml").write_text(f"{text}\n[toy]\nblock = '{TOYS}:WatchesSlowly'\nworker = 'tap'\n")
    summary = run(tmp_path / "tap.toml", "run.bands=2", frames=1000, realtime=True)
    assert summary["blocks"]["delivered"] + summary["blocks"]["dropped"] == 10000
