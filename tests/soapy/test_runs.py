"""Whole flowgraphs behind the source."""

import json
import signal
import subprocess

import numpy as np
import pytest

from rxpipe.errors import RunError
from rxpipe.runtime.endpoints import configured, use_input, use_output
from rxpipe.runtime.planner import make_plan
from rxpipe.runtime.supervisor import run_plan
from support.runs import RXPIPE, command, estimates, generate, run
from support.soapy import SMALL, address, wait_for

AIR = [f"air.{key}={value}" for key, value in SMALL.items()]
PATIENT = ["run.max_delay=60", "source.timeout=120", "run.placement=threads"]
OPTIONS = [word for each in AIR for word in ("--set", each)]
FRAMES = 64


def recorded(folder, name, *assignments):
    """The recording, and the arguments of a device that plays it."""
    generate(folder / "in", *AIR, *assignments, frames=FRAMES, name=name)
    meta = json.loads((folder / "in.sigmf-meta").read_text())
    type = {"cf32_le": "CF32", "ci16_le": "CS16"}[meta["global"]["core:datatype"]]
    return folder / "in.sigmf-meta", {"file": folder / "in.sigmf-data", "type": type, "width": 4}


def live_plan(name, inputs, output, *assignments):
    flowgraph = configured(name, [*AIR, *PATIENT, *assignments])
    use_input(flowgraph, inputs)
    use_output(flowgraph, str(output), "estimates", force=True)
    return make_plan(flowgraph, frames=FRAMES)


@pytest.mark.parametrize(("devices", "sample_type"), [(1, "cf32"), (1, "ci16"), (2, "ci16")])
def test_the_output_equals_that_from_the_file(driver, tmp_path, devices, sample_type):
    recording, player = recorded(tmp_path, "gevd", f"traffic.sample_type={sample_type}")
    run("gevd", *AIR, source=recording, output=tmp_path / "file")
    each = 4 // devices
    inputs = [address(**player, channels=each, first=n * each, script=f"{n + 1} -1 37 999") for n in range(devices)]
    plan = live_plan("gevd", inputs, tmp_path / "live")
    assert plan.realtime
    plan.realtime = False  # in which the estimator takes whichever filters are the newest, so that no two runs agree
    assert run_plan(plan).summary()["blocks"] == {"delivered": 2 * FRAMES, "degraded": 0, "dropped": 0}
    assert estimates(tmp_path / "file").any()
    np.testing.assert_array_equal(estimates(tmp_path / "live"), estimates(tmp_path / "file"))


def test_a_receiver_without_a_slow_path_gives_the_same_in_real_time(driver, tmp_path):
    recording, player = recorded(tmp_path, "gst")
    run("gst", *AIR, source=recording, output=tmp_path / "file")
    device = address(**player, channels=4)
    run("gst", *AIR, *PATIENT, source=device, output=tmp_path / "live", frames=FRAMES)
    assert estimates(tmp_path / "file").any()
    np.testing.assert_array_equal(estimates(tmp_path / "live"), estimates(tmp_path / "file"))


def test_in_real_time_an_overflow_costs_the_frames_that_it_touches(driver, tmp_path):
    _, player = recorded(tmp_path, "gevd")
    device = address(**player, channels=4, script="1000 -1 37 -4 skip1000")  # frames are 336 samples long
    summary = run_plan(live_plan("gevd", [device], tmp_path / "live")).summary()
    assert summary["blocks"]["delivered"] == 2 * (FRAMES - 4)
    assert summary["dropped_by_cause"] == {"incomplete": 4, "gap": 4}
    assert summary["devices"][0]["lost_samples"] == 1000
    captures = json.loads((tmp_path / "live.sigmf-meta").read_text())["captures"]
    assert [capture["core:global_index"] for capture in captures] == [0, 7 * 2 * 164]


@pytest.mark.parametrize(("clock", "locks"), [(0, 1), ("none", 2)])
def test_ofdm_is_found_from_an_unknown_start_and_survives_an_overflow(driver, tmp_path, clock, locks):
    keys = {"fft_size": 32, "cyclic_prefix": 8, "preamble": "true", "period_frames": 8, "payload_seed": 5}
    air = [*(f"air.{key}={value}" for key, value in keys.items()), "air.modulation=qpsk"]
    _, player = recorded(tmp_path, "gst", *air, "traffic.sample_type=ci16", "traffic.snr_db=30")
    device = address(**player, channels=4, clock=clock, script="skip777 12000 -4 skip1111")
    summary = run("gst", *AIR, *air, *PATIENT, source=device, frames=40)
    assert summary["synchronisation"]["locks"] == locks
    assert 0 < summary["blocks"]["dropped"] <= 2 * 8
    assert summary["blocks"]["delivered"] + summary["blocks"]["dropped"] == 2 * 40
    assert summary["ser"] < 0.01


def test_without_a_clock_or_a_preamble_an_overflow_ends_the_run(bench):
    device = bench.device(clock="none", script="1000 -4")
    with pytest.raises(RunError, match=r"unknown number of samples.*air\.preamble"):
        run("gevd", *AIR, *PATIENT, source=device)
    assert bench.calls()[-1] == "close"


def test_the_command_refuses_a_driver_that_does_not_exist(driver):
    done = command("run", "gevd", *OPTIONS, "--set", "run.placement=threads", "--input", "soapy://driver=rxtset")
    assert done.returncode == 2
    assert "no driver 'rxtset'" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("when", ["opening", "silent", "streaming"])
def test_ctrl_c_closes_the_device(bench, when):
    gate = bench.folder / "gate"
    arguments = {"opening": {"gate": gate}, "silent": {"script": "mark mute"}, "streaming": {"script": "9999 mark"}}
    line = [RXPIPE, "run", "gevd", *OPTIONS, "--set", "source.timeout=120", "--input", bench.device(**arguments[when])]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_for(lambda: ("open" if when == "opening" else "mark") in bench.calls())
            process.send_signal(signal.SIGINT)
            if when == "opening":
                assert any("Waiting for the device" in said for said in process.stderr)
                gate.touch()
            errors = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert "Traceback" not in errors
    assert bench.calls()[-1] == "close"
