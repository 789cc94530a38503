"""The users' transmit files, through GNU Radio's channel models with and without offsets."""

import json
import subprocess
from pathlib import Path

import numpy as np

from rxpipe.blocks.ofdm import frame_start

from .radios import SYSTEM_PYTHON, gnuradio_environment
from .runs import command
from .scenarios import assignments

RADIO_HZ, RADIO_PPM, USER_HZ = 2000, 1, 100


def transmit(folder, air):
    keys = [word for key in assignments(air, {}) for word in ("--set", key)]
    done = command("generate", "gevd", "--transmit", "--output", folder / "tx", *keys)
    assert done.returncode == 0, done.stderr


def capture(folder, air, frames, snr_db, seed, offsets):
    """Writes `capture.cf32` from the files of `transmit`. The SNR is that of the mean link, on one subcarrier.

    Links are static and flat, with 4 dB of shadowing. Offsets spread evenly over their whole range, in a random order.
    """
    random = np.random.default_rng(seed)
    shadowing = 10 ** (random.normal(0, 4, (air.radios, air.users)) / 20).repeat(air.antennas, axis=0)
    gains = random.normal(size=(air.channels, air.users, 2)) * shadowing[..., None]
    scale = json.loads((folder / "tx-user0.sigmf-meta").read_text())["global"]["rxpipe:scale"]
    gains /= scale * np.sqrt(2 * np.mean(gains**2))

    def spread(count, low, high):
        return (random.permutation(np.linspace(low, high, count)) * offsets).tolist()

    radio_carrier, user_carrier, clock = RADIO_HZ / air.stream_rate, USER_HZ / air.stream_rate, RADIO_PPM * 1e-6
    radios = zip(
        spread(air.radios, 0, air.cyclic_prefix - 1), spread(air.radios, -radio_carrier, radio_carrier),
        spread(air.radios, -clock, clock), strict=True,
    )  # fmt: skip
    users = zip(spread(air.users, 0, 1), spread(air.users, -user_carrier, user_carrier), strict=True)
    start = int(random.integers(10 * air.frame_length)) * offsets
    plan = {
        "gains": gains.tolist(),
        "users": [
            {"file": str(folder / f"tx-user{user}.sigmf-data"), "delay": round(delay), "carrier": carrier}
            for user, (delay, carrier) in enumerate(users)
        ],
        "antennas": [
            {"delay": round(delay), "carrier": carrier, "clock": 1 + drift}
            for delay, carrier, drift in radios
            for _ in range(air.antennas)
        ],
        "noise": 10 ** (-snr_db / 20),
        "start": start,
        "samples": start + frame_start(air, frames - 1) + air.frame_length + air.fft_size,
        "output": str(folder / "capture.cf32"),
    }
    script = Path(__file__).with_name("gnuradio_channel.py")
    subprocess.run([SYSTEM_PYTHON, script, json.dumps(plan)], env=gnuradio_environment(folder), check=True, timeout=600)
    return folder / "capture.cf32"
