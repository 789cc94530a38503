"""The output depends on the samples alone."""

import shutil

import numpy as np
import pytest

from rxpipe.blocks.modulation import constellation
from support.runs import estimates, generate, run

FRAMES = 150
RECEIVERS = {
    "default": (),
    "learnt clusters, short window, sampling": (
        "clusters.serving=3",
        "sampler.first_blocks=200",
        "sampler.frame_blocks=3",
        "covariance.method=window",
        "covariance.memory=300",
    ),
}


@pytest.fixture(scope="module", params=RECEIVERS.values(), ids=RECEIVERS)
def baseline(request, tmp_path_factory):
    output = tmp_path_factory.mktemp("baseline") / "out"
    summary = run("gevd", *request.param, frames=FRAMES, output=output)
    assert summary["ser"] < 0.3
    return request.param, estimates(output), summary


@pytest.mark.parametrize(
    "change",
    [
        (),
        ("run.placement=processes",),
        ("traffic.slots_per_message=1",),
        ("traffic.slots_per_message=33",),
        ("run.bands=3",),
        ("run.bands=2", "run.placement=processes", "traffic.slots_per_message=14"),
        ("despread.worker=own", "combiner.worker=another", "gevd.worker=third"),
    ],
    ids=lambda change: " ".join(change) or "again",
)
def test_output_is_bit_identical(baseline, change, tmp_path):
    settings, expected, expected_summary = baseline
    summary = run("gevd", *settings, *change, frames=FRAMES, output=tmp_path / "out")
    assert estimates(tmp_path / "out").tobytes() == expected.tobytes()
    assert summary["users"] == expected_summary["users"]


@pytest.mark.parametrize("frames", [1, 13, 77])
def test_a_shortened_recording_gives_a_prefix(baseline, frames, tmp_path):
    settings, expected, _ = baseline
    generate(tmp_path / "rec", frames=FRAMES)
    data = tmp_path / "rec.sigmf-data"
    with data.open("r+b") as file:
        file.truncate(data.stat().st_size // FRAMES * frames)
    run("gevd", *settings, source=tmp_path / "rec", output=tmp_path / "out")
    assert estimates(tmp_path / "out").tobytes() == expected[: len(expected) // FRAMES * frames].tobytes()


def decisions_and_margins(symbols):
    distances = abs(symbols[:, None] - constellation("16qam"))
    nearest = np.partition(distances, 1, axis=1)
    return distances.argmin(axis=1), nearest[:, 1] - nearest[:, 0]


@pytest.mark.parametrize("scale", [1e-6, 3e4])
def test_decisions_do_not_depend_on_the_scale(baseline, scale, tmp_path):
    settings, expected, _ = baseline
    generate(tmp_path / "rec", frames=FRAMES)
    shutil.copy(tmp_path / "rec.sigmf-meta", tmp_path / "scaled.sigmf-meta")
    (estimates(tmp_path / "rec") * np.float32(scale)).tofile(tmp_path / "scaled.sigmf-data")
    run("gevd", *settings, source=tmp_path / "scaled", output=tmp_path / "out")
    (decided, _), (wanted, margins) = map(decisions_and_margins, (estimates(tmp_path / "out"), expected))
    # Scaling rounds every sample anew, which can tip an estimate that lies on a boundary.
    assert (decided == wanted)[margins > 1e-3].all()
    assert (decided != wanted).mean() < 1e-5
