"""The flowgraph gevd-iterative."""

from types import SimpleNamespace

import numpy as np
import pytest

from reference.simulated import by_block, covariances
from reference.simulated import generate as simulate
from rxpipe import Air, Setup, Span, UsageError
from rxpipe.blocks.detection.iterative import IterativeDetector
from rxpipe.blocks.estimation.fit_covariance import split_direct
from rxpipe.blocks.kernels.random import pilot_schedule
from rxpipe.blocks.modulation import constellation
from support.runs import estimates, generate, run

AIR, POINTS = Air(), constellation("16qam")


def variances(output):
    return np.fromfile(f"{output}.variance.f32", np.float32).reshape(-1, AIR.users)


def test_it_far_outdoes_known_covariances():
    iterative, bound = (run(name, frames=300) for name in ("gevd-iterative", "oracle-covariances"))
    assert iterative["ser"] < bound["ser"] / 5
    assert iterative["sum_rate"] > 0.95 * run("oracle-channels", frames=300)["sum_rate"]


def test_known_collisions_improve_the_first_detection():
    first = run("gevd-iterative", "iterative.passes=0", "traffic.rice_db=-100", frames=300)
    assert first["ser"] < 0.9 * run("gevd", "traffic.rice_db=-100", frames=300)["ser"]


def test_the_direct_ray_is_split_from_the_scattering():
    truth = simulate(AIR, 1)[1][0]
    direct, scattered = split_direct(covariances(truth), AIR.antennas)
    rebuilt = covariances(SimpleNamespace(direct=direct, scattered=scattered))
    assert np.linalg.norm(rebuilt - covariances(truth)) < 0.05 * np.linalg.norm(rebuilt)
    assert np.linalg.eigvalsh(scattered).min() > -1e-6 * abs(scattered).max()


def test_learning_from_the_fits_helps():
    with_feedback, without = (run("gevd-iterative", f"fit-covariance.memory={n}", frames=200)["ser"] for n in (1000, 2))
    assert with_feedback < 0.8 * without


def test_silent_users_are_reported_and_harm_nobody(tmp_path):
    summary = run("gevd-iterative", "traffic.activity=0.5", frames=400, output=tmp_path / "out")
    active = by_block(simulate(AIR, 400, activity=0.5)[1], "active")[2000:]
    reported = np.isinf(variances(tmp_path / "out")[2000:])
    assert reported[~active].mean() > 0.95
    assert reported[active].mean() < 0.005
    assert summary["ser"] < run("gevd-iterative", frames=400)["ser"]


def record(folder, channels, noise=0.0):
    """A recording through channels [frame, channel, user] that are flat over the band. Returns the symbols sent."""
    frames, rng = len(channels), np.random.default_rng(5)
    generate(folder / "rec", frames=1)
    (folder / "rec.truth").unlink()
    index, sign = pilot_schedule(AIR.seed, np.arange(10 * frames), AIR.users, 4)
    x = rng.choice(POINTS, (10 * frames, 168, AIR.users))
    x[:, :4] = sign[:, None] * np.exp(-2j * np.pi * np.arange(4)[:, None] * index[:, None] / 4)
    y = x.reshape(frames, -1, AIR.users) @ channels.swapaxes(1, 2)
    y += noise * gaussian(rng, *y.shape)
    y.reshape(frames, 10, 14, 12, -1).swapaxes(1, 2).astype(np.complex64).tofile(folder / "rec.sigmf-data")
    return x[:, 4:].reshape(frames, -1, AIR.users)


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] / np.sqrt(2)


def decode(folder, *assignments, flowgraph="gevd-iterative"):
    summary = run(flowgraph, *assignments, source=folder / "rec", output=folder / "out")
    return estimates(folder / "out").reshape(-1, 10 * 164, AIR.users), summary


def drifting(frames):
    """Channels that turn slowly, each user's at its own pace."""
    rng = np.random.default_rng(2)
    turn = np.linspace(0, 1, frames)[:, None, None] * rng.uniform(1, 3, AIR.users)
    return (np.cos(turn) * gaussian(rng, 32, 8) + np.sin(turn) * gaussian(rng, 32, 8)) * np.exp(5j * turn)


def wrong(found, sent):
    return np.maximum(abs(found.real - sent.real), abs(found.imag - sent.imag)) > 1 / np.sqrt(10)


def test_a_slow_channel_is_tracked_with_no_setting(tmp_path):
    sent = record(tmp_path, drifting(120), noise=0.3)
    found, tracked = decode(tmp_path)
    assert not wrong(found, sent)[40:].any()
    assert tracked["passes"]["mean"] < 0.8 * decode(tmp_path, "iterative.tracking=false")[1]["passes"]["mean"]


@pytest.mark.parametrize("upset", ["quarter turn", "swap"])
def test_a_wrong_lock_does_not_last(upset, tmp_path):
    channels = drifting(120)
    channels[60:] = (
        channels[60:] * [1j, -1, 1, 1, 1, 1, 1, 1]
        if upset == "quarter turn"
        else channels[60:, :, [1, 0, *range(2, 8)]]
    )
    sent = record(tmp_path, channels, noise=0.3)
    errors = wrong(decode(tmp_path)[0], sent).mean(axis=(1, 2))
    assert errors[40:60].max() == 0 < errors[60]
    assert errors[75:].max() == 0


@pytest.mark.parametrize("change", [("traffic.slots_per_message=5",), ("run.placement=processes",)], ids=str)
def test_output_is_bit_identical_in_block_fading(change, tmp_path):
    for name, assignments in ("a", ()), ("b", change):
        run("gevd-iterative", *assignments, frames=90, output=tmp_path / name)
    assert estimates(tmp_path / "a").tobytes() == estimates(tmp_path / "b").tobytes()


def test_a_tracked_recording_gives_a_prefix_when_shortened(tmp_path):
    record(tmp_path, drifting(80), noise=0.3)
    whole, _ = decode(tmp_path)
    run("gevd-iterative", source=tmp_path / "rec", output=tmp_path / "part", frames=53)
    assert estimates(tmp_path / "part").tobytes() == whole[:53].tobytes()


@pytest.mark.parametrize("flowgraph", ["gevd", "gevd-iterative"])
@pytest.mark.parametrize("trouble", ["no noise", "zero frames", "twin users"])
def test_degenerate_input_gives_finite_estimates(trouble, flowgraph, tmp_path):
    profile = np.logspace(0, -1.5, 8)[(np.arange(32)[:, None] // 4 - np.arange(8)) % 8]
    channels = np.tile(gaussian(np.random.default_rng(1), 32, 8) * profile, (80, 1, 1))
    if trouble == "zero frames":
        channels[[0, 30, 31]] = 0
    elif trouble == "twin users":
        channels[:, :, 1] = channels[:, :, 0]
    sent = record(tmp_path, channels, noise=0.01 * (trouble == "twin users"))
    found, _ = decode(tmp_path, flowgraph=flowgraph)
    assert np.isfinite(found).all()
    assert (variances(tmp_path / "out") > 0).all()
    assert wrong(found, sent)[60:, :, 2:].mean() < 0.02


def test_passes_go_before_blocks_in_real_time(monkeypatch):
    detector = IterativeDetector(passes=5)
    detector.start(Setup(AIR, realtime=True, max_delay=1))
    monkeypatch.setattr("time.monotonic", lambda: 10.0)
    allowed = [detector._budget.allowed(Span(0, 1, 10 - delay)) for delay in (0, 0.3, 0.5, 0.7, 0.85)]
    assert allowed == [5, 5, 3, 1, 0]


def test_an_overloaded_run_gives_up_passes_and_counts_every_block():
    overload = "source.block=replay", "air.period_frames=400", "air.slot_rate=1e6"
    summary = run("gevd-iterative", *overload, frames=10**5, realtime=True)
    assert summary["blocks"]["delivered"] + summary["blocks"]["dropped"] == 10**6
    assert summary["passes"]["hurried_blocks"] > summary["blocks"]["delivered"] / 2


def test_blocks_too_short_to_fit_are_refused():
    with pytest.raises(UsageError, match="at least 16 samples"):
        run("gevd-iterative", "air.block_slots=1")


@pytest.mark.parametrize("flowgraph", ["gevd", "gevd-iterative"])
def test_errors_do_not_climb_with_the_snr(flowgraph):
    rates = [
        [run(flowgraph, f"traffic.snr_db={snr_db}", f"traffic.seed={seed}", frames=120)["ser"] for seed in range(1, 5)]
        for snr_db in (0, 15, 30, 60)
    ]
    steps = np.diff(rates, axis=0)
    assert (steps.mean(axis=1) <= 2 * steps.std(axis=1, ddof=1) / np.sqrt(steps.shape[1])).all()
