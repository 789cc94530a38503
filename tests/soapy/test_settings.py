"""Settings reach the device, and bad input is refused with its fix."""

import ctypes.util
import subprocess

import pytest

from rxpipe import Air, UsageError
from rxpipe.blocks.soapy import clocks, library
from support.soapy import SMALL, opened, take

TIME_DOMAIN = Air(**SMALL, fft_size=32, cyclic_prefix=8)


def refusal(address, **settings):
    with pytest.raises(UsageError) as caught, opened(address, **settings):
        pass
    return str(caught.value)


def test_settings_reach_the_device(bench):
    settings = {"frequency": 3.6e9, "gain": [10, 20.5], "antenna": "RX2", "bandwidth": 5e6, "channels": [3, 1]}
    settings |= {"clock_source": "external", "time_source": "external", "stream_args": "WIRE=sc8,spp=200"}
    with opened(bench.device(), Air(**SMALL | {"radios": 1}), **settings) as source:
        assert bench.matches(take(source.stream(), 2000), channels=[3, 1])
        (report,) = source.report()["devices"]
    assert bench.calls()[1:14] == [
        "clock_source external", "time_source external",
        "antenna 3 RX2", "frequency 3 3600000000", "bandwidth 3 5000000", "agc 3 0", "gain 3 10",
        "antenna 1 RX2", "frequency 1 3600000000", "bandwidth 1 5000000", "agc 1 0", "gain 1 20.5",
        "setup CS16 WIRE=sc8, spp=200",
    ]  # fmt: skip
    assert (report["sample_rate"], report["frequency"], report["gain"]) == (336000, [3.6e9] * 2, [10, 20.5])


def test_lists_run_over_the_channels_of_all_devices(bench):
    with opened(bench.pair(), gain=[1, 2, 3, 4]) as source:
        assert [report["gain"] for report in source.report()["devices"]] == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("arguments", "settings", "words"),
    [
        ({"channels": 2}, {}, "has 2 receive channels, but [air] needs 4"),
        ({}, {"channels": [0, 1, 2, 4]}, "no channel 4. Choose source.channels below 4"),
        ({"rate": 360000}, {}, "--set air.slot_rate=15000"),
        ({"rate": 500000}, {"air": TIME_DOMAIN}, "gives 500,000 samples a second, but [air] needs 560,000"),
        ({"rate": 500000}, {"air": TIME_DOMAIN}, "--set air.sample_rate=500000"),
        ({}, {"air": Air(**SMALL, slot_rate=1)}, "air.slot_rate for a rate that it has: 1,000 to 100,000,000"),
        ({}, {"frequency": 2400}, "takes 70,000,000 to 6,000,000,000 Hz"),
        ({}, {"gain": 90}, "takes 0 to 76 dB"),
        ({}, {"bandwidth": 5}, "takes 200,000 to 56,000,000 Hz"),
        ({}, {"antenna": "LNAW"}, "source.antenna 'LNAW'. Choose from: RX2, TX/RX"),
        ({}, {"clock_source": "extern"}, "Did you mean 'external'?"),
        ({}, {"time_source": "gpsdo"}, "source.time_source 'gpsdo'. Choose from"),
        ({"cables": "none"}, {"clock_source": "external"}, "does not lock"),
        ({"cables": "none"}, {"pps": True}, "sees no pulse"),
        ({"clock": "none"}, {"pps": True}, "Leave source.pps false"),
        ({}, {"format": "CF32"}, "--set source.format=CS16"),
        ({}, {"stream_args": "WIRE=sc3"}, "source.stream_args 'WIRE=sc3': no such wire format"),
    ],
)
def test_a_device_that_does_not_fit_is_refused_and_closed(bench, arguments, settings, words, monkeypatch):
    monkeypatch.setattr(clocks, "_LOCK_SECONDS", 0.05)
    monkeypatch.setattr(clocks, "_PULSE_SECONDS", 0.05)
    assert words in refusal(bench.device(**arguments), **settings)
    assert bench.calls()[-1] == "close"


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ({"clock": 1000}, "--set source.pps=true"),
        ({"clock": "none"}, "has no hardware clock"),
        ({"rate": 336001}, "336,000 and 336,001 samples a second"),
        ({"type": "CF32"}, "share neither"),
    ],
)
def test_devices_that_cannot_be_joined_are_refused_and_closed(bench, second, words):
    assert words in refusal(bench.pair(second=second))
    assert bench.calls("a")[-1] == bench.calls("b")[-1] == "close"


def test_one_device_cannot_be_two_radios(bench):
    assert "another input has" in refusal([bench.device()] * 2)
    assert bench.calls()[-1] == "close"


def test_a_missing_driver_is_told_from_a_missing_device(bench):
    assert "no driver 'rxtset'" in (message := refusal("soapy://driver=rxtset"))
    assert "Installed drivers: rxtest." in message
    assert "no such file. Check that the device is connected" in refusal(bench.device(file=bench.folder / "absent"))


@pytest.mark.parametrize(
    ("address", "settings", "words"),
    [
        ("soapy://", {}, "names no driver"),
        ("soapy://serial=31,driver=", {}, "names no driver"),
        (["soapy://driver=rxtest"] * 3, {}, "3 devices, but air.radios is 2"),
        ("soapy://driver=rxtest", {"channels": [0, 1, 1, 2]}, "needs 4 different ones"),
        ("soapy://driver=rxtest", {"gain": [1, 2]}, "source.gain lists 2, but [air] has 4 channels"),
        ("soapy://driver=rxtest", {"stream_args": "sc8"}, "KEY=VALUE"),
    ],
)
def test_some_mistakes_show_before_the_library_is_loaded(address, settings, words, monkeypatch):
    monkeypatch.setattr("rxpipe.blocks.soapy.device.load", lambda: pytest.fail("The library was loaded."))
    assert words in refusal(address, **settings)


def test_a_missing_library_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(library, "_FILE", str(tmp_path / "absent.so"))
    monkeypatch.setattr(ctypes.util, "find_library", lambda name: None)
    with pytest.raises(UsageError, match=r"needs the SoapySDR library.*apt install"):
        library.load.__wrapped__()


def test_a_library_of_another_abi_is_refused(driver, tmp_path):
    code, file = 'extern "C" const char *SoapySDR_getABIVersion() { return "0.7"; }', str(tmp_path / "old.so")
    subprocess.run(["g++", "-shared", "-fPIC", "-xc++", "-", "-o", file], input=code, text=True, check=True)
    with pytest.raises(UsageError, match=r"ABI 0\.7, but rxpipe calls ABI 0\.8"):
        library.Library(file)
