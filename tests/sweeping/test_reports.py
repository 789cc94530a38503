"""The table, the CSV and the plot, from made-up scores."""

import csv
import io

import numpy as np
import pytest

from rxpipe.sweeping.axis import read_axis
from rxpipe.sweeping.design import design_sweep
from rxpipe.sweeping.plot import draw, rendered
from rxpipe.sweeping.results import Metric, gather
from rxpipe.sweeping.spreadsheet import spreadsheet
from rxpipe.sweeping.wording import cells
from support.runs import ROOT


def scored(names, vary, error_rates):
    """With one error rate for each point."""
    design, summaries = design_sweep(names, read_axis(vary), draws=2), {}
    for point, ser in zip(design.points, error_rates, strict=True):
        for run in point.runs:
            scores = {"ser": ser * run.seed, "sum_rate": 40 + run.seed, "nmse_db": -120 if point.is_oracle else -10}
            summaries[run] = scores | {"air": run.plan.air, "blocks": {"delivered": 100}}
    return gather(design, summaries)


@pytest.fixture(scope="module")
def results():
    return scored(["gevd", "oracle-channels"], "traffic.snr_db=20,-5,10", [0.02, 0.4, 0.1, 0, 0.2, 0.002])


def test_the_table_has_intervals_and_no_rate_of_zero(results):
    assert cells(results.rows[0])[:4] == ("gevd", "20", "0.0300 [0.0200, 0.0400]", "41.5 [41.0, 42.0]")
    assert cells(results.rows[3])[2] == "no errors"


def test_numbers_stay_numbers_in_the_csv(results):
    rows = list(csv.DictReader(io.StringIO(spreadsheet(results))))
    assert [rows[1][key] for key in ("version", "value", "frames", "ser_low")] == ["1", "-5", "10", "0.4"]
    assert (rows[3]["ser"], rows[3]["ser_high"]) == ("0.0", "")


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@A1", "\t=1", "=$\\bad$"])
def test_names_become_no_formulas(name, tmp_path):
    (tmp_path / f"{name}.toml").write_text((ROOT / "flowgraphs/gevd.toml").read_text())
    sweep = scored([str(tmp_path / f"{name}.toml")], "gevd.worker==A1", [0.1])
    (row,) = csv.DictReader(io.StringIO(spreadsheet(sweep)))
    assert (row["flowgraph"], row["value"]) == (f"'{name}", "'=A1")
    if "$" in name:
        assert b"bad" in rendered(sweep, Metric.ser, "svg")


def test_curves_differ_and_oracles_are_dashed(results):
    gevd, oracle, *_ = draw(results, Metric.ser).axes[0].lines
    assert (gevd.get_linestyle(), oracle.get_linestyle()) == ("-", "--")
    assert gevd.get_color() != oracle.get_color()
    assert gevd.get_marker() != oracle.get_marker()
    np.testing.assert_allclose(gevd.get_xydata(), [(-5, 0.6), (10, 0.15), (20, 0.03)])


def test_a_point_without_errors_stands_apart_from_its_curve(results):
    (axes,) = draw(results, Metric.ser).axes
    _, oracle, faultless = axes.lines
    assert (axes.get_yscale(), axes.get_yticklabels()[0].get_text()) == ("log", "no errors")
    assert faultless.get_xydata().tolist() == [[20, axes.get_yticks()[0]]]
    assert np.isnan(oracle.get_ydata()).tolist() == [False, False, True]


def test_exact_channels_do_not_squash_the_plot(results):
    figure = draw(results, Metric.nmse_db)
    assert figure.axes[0].get_ylim()[0] > -20
    assert figure.legends[0].get_texts()[1].get_text() == "oracle-channels (exact)"


@pytest.mark.parametrize(("kind", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
@pytest.mark.parametrize("vary", ["air.modulation=qpsk,64qam", "covariance.memory=10,1000"])
def test_a_sweep_without_any_error_gives_the_same_file_each_time(vary, kind, start):
    sweep = scored(["gevd"], vary, [0, 0])
    assert rendered(sweep, Metric.ser, kind).startswith(start)
    assert rendered(sweep, Metric.ser, kind) == rendered(sweep, Metric.ser, kind)
