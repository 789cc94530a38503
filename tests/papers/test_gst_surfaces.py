"""The script for the paper on surfaces, at a small size."""

import re
import runpy
import tomllib
from types import SimpleNamespace

import pytest

from support.runs import ROOT, run


@pytest.fixture(scope="module")
def script():
    return SimpleNamespace(**runpy.run_path(str(ROOT / "tools/papers/gst_surfaces.py")))


def test_its_scenario_is_the_manuals(script):
    shown = tomllib.loads(re.findall(r"```toml\n(.*?)```", (ROOT / "docs/generator.md").read_text(), re.DOTALL)[-1])
    assert shown["traffic"] == script.TRAFFIC
    assert shown["air"].items() <= script.AIR.items()


def test_it_scores_as_the_flowgraph_does(script):
    tables = {"air": script.AIR, "traffic": script.TRAFFIC | {"snr_db": -5}}
    keys = [f"{name}.{key}={value}" for name, table in tables.items() for key, value in table.items()]
    summary, found = run("gst-ofdm-ris", *keys, frames=16), script.Curve({}).at(1, -5)
    assert found.ber == summary["ber"] > 0
    assert script.decibels(found.nmse) == pytest.approx(summary["nmse_db"])


def test_it_tells_claims_that_hold_from_those_that_fail(script):
    claims = script.Claims(drops=1, radios=8)
    holds = {claim.paper: claim.holds for claim in claims}
    assert holds["GST's NMSE is almost 50 % below standard superimposed"]
    assert holds["Surfaces lower the NMSE, if reflections are as strong as the direct paths"]
    assert not holds["GST's NMSE is below regular pilots, if each user has its own pilot"]
    assert not holds["Surfaces lower NMSE and BER"]
    assert not holds["The paper's rule gives the least NMSE"]
    assert -110 < claims.reflection_db() < -70


def test_the_curves_show_the_weighted_rule_and_lmmse_ahead(script):
    *_, surfaces, receivers = (
        {line.get_label(): line.get_ydata()[0] for line in axes.lines} for axes in script.draw(1, (0,)).axes[:4]
    )
    assert surfaces["Weighted rule"] + 3 < surfaces["Random phases"] < surfaces["No surfaces"]
    assert receivers["LMMSE, bin-detector"] + 3 < receivers["Spline, bin-detector"]
