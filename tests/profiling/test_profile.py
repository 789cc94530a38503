import json
import re
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rxpipe.profiling.trials import widest
from support.runs import command, generate, summary_of, with_radios, with_toy

QUICK = ("--no-search", "--seconds", 0.5, "--set", "air.period_frames=128")


@pytest.mark.parametrize("options", [(), ("--realtime",), ("--set", "run.placement=processes")], ids=str)
def test_a_slowed_block_is_named(options, tmp_path):
    slowed = with_toy(tmp_path, "Dawdles", "dawdler")
    summary = summary_of("profile", slowed, *QUICK, "--set", "dawdler.frame_seconds=0.01", *options)
    assert summary["bottleneck"] == "dawdler"
    assert summary["verdict"].startswith("The bottleneck is dawdler")
    assert summary["realtime_factor"] < 0.101
    assert max(summary["paced"]["late_behind"].items(), key=lambda entry: entry[1])[0] == "dawdler"


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    graph = with_toy(folder, "Relay")
    graph.write_text(graph.read_text().replace("-> toy ->", "-> <b>&x ->").replace("[toy]", '["<b>&x"]'))
    files = "--html", folder / "page.html", "--trace", folder / "trace.json"
    return summary_of("profile", graph, *QUICK, "--set", "scorer.every=3", *files), folder


def test_the_figures_agree_with_each_other(reports):
    summary, _ = reports
    delivered, costs = summary["blocks"]["delivered"], {cost["name"]: cost for cost in summary["per_block"]}
    assert summary["realtime_factor"] == pytest.approx(delivered / 1e4 / summary["wall_seconds"])
    assert summary["cpu_us_per_block"] == pytest.approx(1e6 * summary["cpu_seconds"] / delivered)
    assert 0 < sum(cost["cpu_us_per_block"] for cost in costs.values()) <= summary["cpu_us_per_block"]
    assert costs["<b>&x"]["bytes_out"] == delivered * 8 * (164 * 8 + 4)
    assert costs["framer"]["bytes_out"] == 2 * delivered * 168 * 32 * 8
    assert summary["ser"] < 0.3


def test_the_timeline_has_every_block_and_no_overlap(reports):
    summary, folder = reports
    slices = [event for event in json.loads((folder / "trace.json").read_text())["traceEvents"] if event["ph"] == "X"]
    assert {event["name"] for event in slices} == {cost["name"] for cost in summary["per_block"]}
    ends = {}
    for event in sorted(slices, key=lambda event: (event["ts"], event["dur"])):
        assert event["ts"] >= ends.get(event["tid"], -1) - 0.2
        ends[event["tid"]] = event["ts"] + event["dur"]


def test_the_page_stands_alone_and_keeps_names_as_text(reports):
    summary, folder = reports
    page = (folder / "page.html").read_text()
    diagram, *charts = map(ElementTree.fromstring, re.findall("<svg.*?</svg>", page))
    assert {cost["name"] for cost in summary["per_block"]} <= set(diagram.itertext())
    assert [len(chart.findall("polyline")) for chart in charts] == [2, 2]
    assert not re.search("<b>|<script|src=|href=|@import", page)


def test_a_report_is_not_overwritten(reports):
    done = command("profile", "gevd", "--html", reports[1] / "page.html")
    assert (done.returncode, "--force" in done.stderr) == (2, True)


def test_a_recording_is_profiled_to_a_file(tmp_path):
    generate(tmp_path / "rec", frames=20)
    done = command("profile", "gevd", "--input", tmp_path / "rec", "--output", tmp_path / "out")
    assert done.returncode == 0
    assert all(text in done.stdout for text in ("combiner", "real-time factor", "symbol errors", "bottleneck"))
    assert (tmp_path / "out.sigmf-data").stat().st_size == 200 * 164 * 8 * 8


@settings(derandomize=True, deadline=None, database=None)
@given(st.integers(0, 3000), st.integers(0, 3000), st.integers(1, 4))
def test_the_search_finds_the_widest_band_in_few_trials(truth, guess, least):
    tried = []
    found = widest(lambda width: tried.append(width) or width <= truth, guess, least, 2000)
    assert found == 0 if truth < least else min(truth, 2000) / 1.06 <= found <= min(truth, 2000)
    assert len(set(tried)) == len(tried) < 20


def test_a_report_never_takes_a_file_of_the_run(tmp_path):
    generate(tmp_path / "rec", frames=8)
    for victim in "rec.sigmf-data", "out.sigmf-data":
        files = "--input", tmp_path / "rec", "--output", tmp_path / "out", "--html", tmp_path / victim
        assert command("profile", "gevd", *files, "--force").returncode == 2
    assert (tmp_path / "rec.sigmf-data").stat().st_size == 8 * 14 * 120 * 32 * 8


@pytest.mark.parametrize("options", [(), ("--realtime",)], ids=str)
def test_only_the_reported_run_reaches_the_output(options, tmp_path):
    summary = summary_of("profile", "gevd", *QUICK, *options, "--output", tmp_path / "out")
    assert (tmp_path / "out.variance.f32").stat().st_size == summary["blocks"]["delivered"] * 8 * 4


def test_the_radios_instances_of_a_block_share_a_row_and_a_box(tmp_path):
    slowed = "--set", "listen.worker=radio", "--set", "listen.frame_seconds=0.01"
    summary = summary_of("profile", with_radios(tmp_path), *QUICK, *slowed, "--html", tmp_path / "page.html")
    costs, delivered = {cost["name"]: cost for cost in summary["per_block"]}, summary["blocks"]["delivered"]
    assert list(costs) == ["source", "framer", "listen ×8", "fuse", "sink"]
    assert summary["bottleneck"] == "listen ×8"
    assert costs["framer"]["bytes_out"] == delivered * 168 * 32 * 8
    assert costs["listen ×8"]["bytes_out"] == delivered * 32 * 8 == delivered * summary["fronthaul"]["bytes_per_block"]
    assert (tmp_path / "page.html").read_text().count("<rect") == 5
