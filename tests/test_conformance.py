"""The receiver against an independent transmitter and scorer."""

import json
import subprocess
import sys

import numpy as np
import pytest

from rxpipe.blocks.modulation import constellation
from support.runs import ROOT, estimates, run
from support.stated_errors import assert_within_1_db

STREET = ROOT.parent / "shared/data/raytraced/street_canyon_8ap_32ue.npz"
CONFORM = ROOT.parent / "shared/conformance/conform.py"
pytestmark = pytest.mark.skipif(not CONFORM.exists(), reason="the conformance transmitter is not beside the project")


def conform(*arguments):
    return subprocess.run([sys.executable, CONFORM, *map(str, arguments)], capture_output=True, check=True).stdout


@pytest.fixture(autouse=True)
def without_leaving_samples(tmp_path):
    yield
    for data in tmp_path.glob("*.sigmf-data"):
        data.unlink()


@pytest.fixture(scope="module", params=[1, 2, 3])
def usual(request, tmp_path_factory):
    """The transmitter's default recording for a seed. Making it takes longer than decoding it, so tests share it."""
    recording = tmp_path_factory.mktemp("conformance") / "rec"
    conform("make", recording, "--seed", request.param)
    yield recording
    recording.with_suffix(".sigmf-data").unlink()


def decoded(folder, flowgraph, *options):
    conform("make", folder / "rec", *options)
    return scored(folder / "rec", flowgraph, folder / "out")


def scored(recording, flowgraph, output, *keys):
    run(flowgraph, *keys, source=f"{recording}.sigmf-meta", output=f"{output}.sigmf-meta")
    scores = json.loads(conform("score", recording, output))
    assert scores["receiver"]["missing_blocks"] == 0
    assert scores["receiver"]["gain"] == pytest.approx(1, abs=0.05)
    return scores


def test_gevd_decodes_the_usual_recording_and_states_its_error(usual, tmp_path):
    scores = scored(usual, "gevd", output := tmp_path / "out")
    assert scores["receiver"]["sum_rate"] >= 0.80 * scores["known_covariances"]["sum_rate"]
    assert scores["receiver"]["error_over_variance_db"] == pytest.approx([0] * 8, abs=1)

    answers = np.load(f"{usual}.answers.npz")
    points = np.sort(constellation(str(answers["modulation"])))  # that transmitter numbers them by I, then by Q
    errors = np.mean(abs(estimates(output).reshape(answers["sent"].shape) - points[answers["sent"]]) ** 2, axis=1)
    variance = np.fromfile(f"{output}.variance.f32", "<f4").reshape(errors.shape)
    assert_within_1_db(errors[answers["first"] :], variance[answers["first"] :])


@pytest.mark.parametrize(
    "options",
    [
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


def test_gevd_iterative_nears_known_channels(usual, tmp_path):
    scores = scored(usual, "gevd-iterative", tmp_path / "out")
    assert scores["receiver"]["sum_rate"] >= 0.97 * scores["known_channels"]["sum_rate"]
    assert scores["receiver"]["ser"] <= scores["known_channels"]["ser"] + scores["known_covariances"]["ser"] / 10
    assert max(map(abs, scores["receiver"]["error_over_variance_db"])) <= 1


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_gevd_iterative_tracks_a_ray_traced_street(seed, tmp_path):
    scores = decoded(tmp_path, "gevd-iterative", "--seed", seed, "--paths", STREET)
    assert scores["receiver"]["sum_rate"] >= 0.95 * scores["known_channels"]["sum_rate"]
    assert scores["receiver"]["ser"] <= scores["known_channels"]["ser"] + 0.001
    assert max(map(abs, scores["receiver"]["error_over_variance_db"])) <= 1


@pytest.mark.parametrize("combiner", ["w", "v"])
def test_ducerc_nears_the_central_receiver_with_its_combiner_and_clusters(combiner, usual, tmp_path):
    central, distributed = (
        scored(usual, name, tmp_path / name, "clusters.serving=3", f"{block}.combiner={combiner}")["receiver"]
        for name, block in (("gevd", "mmse-filters"), ("ducerc", "combiner"))
    )
    print(f"{distributed['sum_rate'] / central['sum_rate']:.3f} of the central sum rate, {central['sum_rate']:.1f}")
    assert distributed["sum_rate"] >= 0.95 * central["sum_rate"]
    assert max(map(abs, distributed["error_over_variance_db"])) <= 2
