"""The script for Garg and Ratnarajah's claims, on very few drops."""

import importlib

import pytest

from support.runs import ROOT


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools" / "papers")
    return lambda part: importlib.import_module(f"gst_{part}")


def test_the_simulated_levels_agree_with_the_closed_form_and_each_other(script):
    measures = script("measures")
    air = measures.paper_air("gst", 4)
    one, two, three, four = measures.simulated_rates(air, 2)
    assert two == pytest.approx(measures.closed_form_rate(air, "corrected", "centre", 2), rel=0.1)
    assert three == pytest.approx(four, rel=1e-3)
    assert two < four < one


def test_the_papers_definition_inflates_the_gain(script):
    gain = script("rates").gain_over_superimposed
    assert gain(3, 3, "printed", "centre", 10) > 3 > 1.5 > gain(3, 3, "corrected", "centre", 10) > 0.5


def test_only_the_block_form_of_the_iteration_helps(script):
    air, effect = script("measures").paper_air("gst", 3), script("rates").iteration_effect
    diverged, error = effect(air, "printed-block", 3, 1)
    assert diverged == 0
    assert error < 0.5
    assert effect(air, "printed-per-slot", 3, 1)[0] > 0.9


def test_gst_beats_pilots_in_a_crowded_block(script):
    rates = {name: rate for name, (rate, _) in script("choice").compare(12, "qpsk", 12, 1).items()}
    assert rates["Orthogonal pilots, tuned"] <= 8 * 2 * 4 / 12 < rates["GST, defaults"] < rates["GST, tuned"]
    assert rates["The same, learnt gains"] < rates["Regular pilots, true gains"]


def test_an_existing_plot_is_kept(script, tmp_path, monkeypatch, capsys):
    (plot := tmp_path / "rates.png").write_text("mine")
    monkeypatch.setattr("sys.argv", ["gst_rates.py", "--plot", str(plot)])
    with pytest.raises(SystemExit, match="2"):
        script("rates").main()
    assert "--force" in capsys.readouterr().err
    assert plot.read_text() == "mine"
