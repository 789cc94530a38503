"""The receiver against an independent transmitter and scorer."""

import json
import subprocess
import sys

import pytest

from support.runs import ROOT, run

STREET = ROOT.parent / "shared/data/raytraced/street_canyon_8ap_32ue.npz"
CONFORM = ROOT.parent / "shared/conformance/conform.py"
pytestmark = pytest.mark.skipif(not CONFORM.exists(), reason="the conformance transmitter is not beside the project")


def conform(*arguments):
    return subprocess.run([sys.executable, CONFORM, *map(str, arguments)], capture_output=True, check=True).stdout


def decoded(folder, flowgraph, *options):
    conform("make", folder / "rec", *options)
    run(flowgraph, source=folder / "rec.sigmf-meta", output=folder / "out.sigmf-meta")
    scores = json.loads(conform("score", folder / "rec", folder / "out"))
    for data in folder.glob("*.sigmf-data"):
        data.unlink()
    assert scores["receiver"]["missing_blocks"] == 0
    assert scores["receiver"]["gain"] == pytest.approx(1, abs=0.05)
    return scores


@pytest.mark.parametrize(
    "options",
    [
        "--seed 1",
        "--seed 2",
        "--seed 3",
        "--radios 5 --antennas 3",
        "--datatype ci16_le",
        "--subcarriers 1 --block-subcarriers 1 --block-slots 100 --frames 2000",
    ],
)
def test_gevd_decodes_a_short_recording(options, tmp_path):
    scores = decoded(tmp_path, "gevd", *options.split())
    assert scores["receiver"]["sum_rate"] >= 0.80 * scores["known_covariances"]["sum_rate"]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_gevd_nears_known_covariances(seed, tmp_path):
    scores = decoded(tmp_path, "gevd", "--seed", seed, "--frames", 1000)
    assert scores["receiver"]["sum_rate"] >= 0.90 * scores["known_covariances"]["sum_rate"]
    assert scores["receiver"]["ser"] <= 2 * scores["known_covariances"]["ser"]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_gevd_iterative_nears_known_channels(seed, tmp_path):
    scores = decoded(tmp_path, "gevd-iterative", "--seed", seed)
    assert scores["receiver"]["sum_rate"] >= 0.97 * scores["known_channels"]["sum_rate"]
    assert scores["receiver"]["ser"] <= scores["known_channels"]["ser"] + scores["known_covariances"]["ser"] / 10
    assert max(map(abs, scores["receiver"]["error_over_variance_db"])) <= 1


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_gevd_iterative_tracks_a_ray_traced_street(seed, tmp_path):
    scores = decoded(tmp_path, "gevd-iterative", "--seed", seed, "--paths", STREET)
    assert scores["receiver"]["sum_rate"] >= 0.95 * scores["known_channels"]["sum_rate"]
    assert scores["receiver"]["ser"] <= scores["known_channels"]["ser"] + 0.001
    assert max(map(abs, scores["receiver"]["error_over_variance_db"])) <= 1
