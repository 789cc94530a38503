"""The source on the real library, with a driver that misbehaves as radios do."""

import re
from dataclasses import replace

import pytest

from rxpipe import Air
from rxpipe.errors import RunError
from support.soapy import SMALL, gaps, opened, take, wait_for


def received(address, end, **settings):
    with opened(address, **settings) as source:
        return take(source.stream(), end), source.report()["devices"]


def activations(bench, name="a"):
    return [line.split()[1] for line in bench.calls(name) if line.startswith("activate")]


@pytest.mark.parametrize("type", ["CS16", "CF32"])
def test_short_reads_and_time_outs_lose_nothing(bench, type):
    messages, _ = received(bench.device(type=type, script="1 -1 2 671 -1 -1 672 673 1 5000"), 12000)
    assert bench.matches(messages, type)
    assert gaps(messages) == []
    assert not any(each.broken for each in messages)
    assert bench.calls()[-3:] == ["deactivate", "closeStream", "close"]


def test_an_overflow_is_a_gap_and_endless_time_outs_end_the_run(bench):
    messages, device = [], bench.device(script="1000 -1 37 -4 skip4321 2000 dead")
    with opened(device, timeout=0.3, restarts=2) as source:
        with pytest.raises(RunError, match=r"no samples for 0.3 s \(TIMEOUT\), after 2 restarts.*source.timeout"):
            messages.extend(filter(None, source.stream()))
        (report,) = source.report()["devices"]
    assert bench.matches(messages)
    assert gaps(messages) == [(1037, 4321)]
    assert messages[-1].span.end == 1037 + 4321 + 2000
    assert (report["overflows"], report["lost_samples"], report["restarts"]) == (1, 4321, 2)
    assert len(activations(bench)) == 3
    assert bench.calls()[-1] == "close"


def test_each_restart_that_helps_earns_another(bench):
    with opened(bench.device(script="1000 -4 mute 1000 mute"), timeout=0.2, restarts=1) as source:
        stream = source.stream()
        messages = take(stream, 1)
        while sum(each.span.count for each in messages) < 3000:
            messages += take(stream, 1)
    assert bench.matches(messages)
    assert [length > 0.2 * 336000 for _, length in gaps(messages)] == [True, True]


@pytest.mark.parametrize("fault", ["-2", "-3", "-6", "throw", "-1", ""])
def test_time_stamps_measure_a_gap_whatever_the_driver_says(bench, fault, caplog):
    messages, (report,) = received(bench.device(script=f"100 {fault} skip77"), 3000)
    assert bench.matches(messages)
    assert gaps(messages) == [(100, 77)]
    assert report["errors"] == (fault not in ("-1", ""))
    assert ("the cable is out" in caplog.text) == (fault == "throw")


def test_an_overflow_that_lost_nothing_and_a_rounded_stamp_are_no_gaps(bench):
    messages, _ = received(bench.device(script="100 -4 100 shift1 100 shift-1"), 3000)
    assert bench.matches(messages)
    assert gaps(messages) == []
    assert not any(each.broken for each in messages)


@pytest.mark.parametrize(
    "arguments",
    [
        {"clock": "none", "script": "-4 700 -1 300 -4 skip55"},
        {"script": "1000 skip55 shift-5000"},
        {"script": f"1000 skip55 shift{336000 * 86400}"},
    ],
    ids=["no clock", "clock set back", "clock set a day ahead"],
)
def test_a_gap_that_cannot_be_measured_is_marked(bench, arguments):
    messages, (report,) = received(bench.device(**arguments), 4000)
    assert [each.span.first for each in messages if each.broken] == [1000]
    assert bench.matches([each for each in messages if each.span.first < 1000])
    assert bench.matches([each for each in messages if each.span.first >= 1000], ahead=55)
    assert report["unmeasured_gaps"] == 1


def test_a_driver_that_cannot_stream_fails_at_once(bench):
    with pytest.raises(RunError, match=r"cannot stream.*NOT_SUPPORTED"):
        received(bench.device(script="-5"), 1)


def test_several_channels_start_at_a_time_ahead(bench):
    with opened(bench.device(), start_delay=600) as source:
        stream = source.stream()
        assert next(stream) is None
        wait_for(lambda: activations(bench))
        stream.close()
    (_, how, ahead), *_ = (line.split() for line in bench.calls() if line.startswith("activate"))
    assert how == "timed"
    assert 400e9 < int(ahead) <= 600e9


@pytest.mark.parametrize(("arguments", "channels"), [({}, 1), ({"timed": "never"}, 4), ({"clock": "none"}, 4)])
def test_others_start_at_once(bench, arguments, channels):
    air = Air(**SMALL | {"radios": 1, "antennas": channels})
    messages, _ = received(bench.device(**arguments), 2000, air=air)
    assert bench.matches(messages, channels=slice(channels))
    assert activations(bench) == ["now"]


def test_reading_goes_on_while_the_receiver_stalls_and_keeps_only_the_newest(bench):
    with opened(bench.device(script="100000 mark mute"), max_delay=0.02) as source:
        stream = source.stream()
        before = take(stream, 1)
        wait_for(lambda: "mark" in bench.calls())
        after = take(stream, 100000) if before[-1].span.end < 100000 else []
    messages = before + after
    kept = [each for each in after if each.samples is not None]
    assert gaps(messages) == []
    assert {each.loss for each in messages if each.samples is None} == {"late"}
    assert sum(each.span.count for each in kept) < 0.02 * 336000 + 2000
    assert bench.matches(kept)


def test_a_stuck_driver_fails_the_run_and_is_not_closed_under_its_read(bench, caplog, monkeypatch):
    monkeypatch.setattr("rxpipe.blocks.sources.soapy._LEAVE_SECONDS", 0.1)
    release = bench.folder / "release"
    with opened(bench.device(script="1000 mark hang", release=release), timeout=0.2) as source:
        take(stream := source.stream(), 1)
        wait_for(lambda: "mark" in bench.calls())
        monkeypatch.setattr("rxpipe.blocks.soapy.reader._STUCK_SECONDS", 0)
        with pytest.raises(RunError, match="does not return"):
            take(stream, 2000)
    assert "is stuck" in caplog.text
    assert "close" not in bench.calls()
    release.touch()


def test_two_devices_stay_aligned_through_their_own_gaps(bench):
    devices = bench.pair({"script": "skip10 990 -4 skip500 7"}, {"script": "33 -1 2967 -4 skip123"})
    messages, reports = received(devices, 8000)
    whole = [each for each in messages if not each.absent]
    assert bench.matches(whole) and gaps(messages) == []
    assert gaps(whole) == [(0, 10), (1000, 500), (3000, 123)]
    assert {each.absent for each in messages if each.span.first < 3000} == {(), (0,)}
    assert [report["lost_samples"] for report in reports] == [500, 123]
    assert bench.calls("a")[-1] == bench.calls("b")[-1] == "close"


def test_a_device_that_is_restarted_rejoins_the_other(bench):
    with opened(bench.pair(second={"script": "1000 mute"}), timeout=0.3) as source:
        whole = take((each for each in source.stream() if each and not each.absent), 1001)
    assert bench.matches(whole)
    assert [first for first, _ in gaps(whole)] == [1000]
    assert activations(bench, "b") == ["timed", "timed"]


def test_what_a_device_gives_before_the_common_start_is_left_out(bench):
    messages, _ = received(bench.pair(second={"script": "shift-2500"}), 3000)
    assert gaps(messages) == []
    assert bench.matches([replace(each, samples=each.samples[:, :2]) for each in messages], channels=[0, 1])
    assert bench.matches([replace(each, samples=each.samples[:, 2:]) for each in messages], "CS16", [2, 3], 2500)


@pytest.mark.parametrize(("script", "error"), [("dead", "gave no samples"), ("shift-5000", "its clock jumped")])
def test_a_device_that_fails_is_named_and_the_other_goes_on(bench, script, error, caplog):
    with opened(bench.pair(second={"script": f"1000 {script}"}), timeout=0.3, restarts=0) as source:
        without = next(each for each in source.stream() if each and each.absent and "go on without" in caplog.text)
    assert re.search(rf"b\.log.*{error}", caplog.text)
    assert without.absent == (1,) and not without.samples[:, 2:].any()
    assert bench.matches([replace(without, samples=without.samples[:, :2])], channels=[0, 1])


def test_the_run_fails_with_its_last_device(bench):
    with pytest.raises(RunError, match="gave no samples"):
        received(bench.pair({"script": "1000 dead"}, {"script": "1000 dead"}), 10**9, timeout=0.3, restarts=0)


def test_a_pulse_brings_clocks_together(bench):
    messages, _ = received(bench.pair({"clock": 5}, {"clock": 900}), 3000, pps=True, time_source="external")
    assert bench.matches(messages)
    assert gaps(messages) == []
