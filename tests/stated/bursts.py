"""Transmitters of stated waveforms, written from the manual and not with the product's layout."""

import itertools

import numpy as np

from rxpipe import Air, Span
from rxpipe.blocks.detection.burst_detector import BurstDetector
from rxpipe.blocks.frontend.burst_finder import BurstFinder
from rxpipe.blocks.messages import Samples
from rxpipe.blocks.modulation import constellation
from rxpipe.runtime.flowgraph import load_flowgraph
from support.scenarios import started

RENEW = load_flowgraph("renew").table("air")


def _shifted_chirps():
    bins = np.arange(90)
    chirps = np.exp(1j * np.pi * bins**2 * 7 / 90) * np.exp(2j * np.pi * np.outer(range(3), bins) / 3)
    return np.stack([chirps.real, chirps.imag], axis=-1).tolist()


# Unlike the first in every way: users train at once, the band is lopsided, prefixes differ, and pilots change.
OTHER = {
    "training": "stated",
    "radios": 2,
    "antennas": 3,
    "users": 3,
    "modulation": "16qam",
    "sample_rate": 1.92e6,
    "fft_size": 128,
    "cyclic_prefix": [14, *[12] * 11],
    "block_slots": 12,
    "used_bins": [[1, 50], [88, 127]],
    "pilot_bins": [100, 5, 40],
    "pilot_values": ["+-+ --+", "++- +-- -+-", [[0, 1], 1, -1]],
    "known_symbols": [
        {"together": _shifted_chirps(), "prefix": 20, "repeats": 2},
        {"together": ["+00" * 30, "0-0" * 30, "00+" * 30], "after_slots": 6},
    ],
}


def air_of(table, **changes):
    return Air.from_table("air", {key: value for key, value in (table | changes).items() if value is not None})


def _values(written):
    if isinstance(written, str):
        return np.array(["-0+".index(letter) - 1 for letter in written.replace(" ", "")])
    return np.array([complex(*value) if isinstance(value, list) else value for value in written])


def transmitted(air, rng):
    """One frame [sample, user], and its data [data bin, slot, user]."""
    size, keys = air.fft_size, air.table()
    bins = np.concatenate([np.arange(first, last + 1) for first, last in air.used_bins]) % size
    pilots = np.array(air.pilot_bins or [], int) % size
    data_bins = [each for each in bins if each not in pilots]
    data = rng.choice(constellation(air.modulation), (len(data_bins), air.block_slots, air.users))
    pieces = []

    def send(where, values, prefix, repeats=1):
        body = np.exp(2j * np.pi * np.outer(range(size), where) / size) @ values / np.sqrt(size)
        pieces.extend([body[size - prefix :], *[body] * repeats])

    for slot in range(air.block_slots + 1):
        for known in keys["known_symbols"]:
            if known.get("after_slots", 0) == slot:
                shape = known.get("prefix", air.prefixes[0]), known.get("repeats", 1)
                if "together" in known:
                    send(bins, np.transpose([_values(each) for each in known["together"]]), *shape)
                for user in range(air.users) if "in_turn" in known else ():
                    send(bins, np.outer(_values(known["in_turn"]), np.arange(air.users) == user), *shape)
        if slot < air.block_slots:
            rows = np.zeros((len(pilots), air.users), complex)
            for user, written in zip(range(air.users), itertools.cycle(air.pilot_values or []), strict=False):
                rows[:, user] = _values(written).take(slot * len(pilots) + np.arange(len(pilots)), mode="wrap")
            send([*data_bins, *pilots], np.concatenate([data[:, slot], rows]), air.prefixes[slot])
    return np.concatenate(pieces), data


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def received(air, starts, length, snr_db=25, seed=0, taps=4, user_offsets=0.0, radio_offsets=0.0, gains=1.0, ppm=0):
    """A stream [sample, channel] with a frame at each start, and the frames' data. Offsets are in subcarriers."""
    rng, data = np.random.default_rng(seed), []
    stream, turn = np.zeros((length + air.frame_length, air.channels), complex), 2j * np.pi / air.fft_size
    for start in starts:
        sent, symbols = transmitted(air, rng)
        times = np.arange(len(sent))
        if ppm:
            near = times[:, None] + np.arange(-24, 25)
            apart = times[:, None] * (1 + ppm * 1e-6) - near
            weights = np.sinc(apart) * np.cos(np.pi * apart / 50) ** 2
            sent = np.einsum("nk,nku->nu", weights, sent.take(near, axis=0, mode="clip"))
        sent = sent * gains * np.exp(turn * times[:, None] * user_offsets)
        profile = 0.4 ** np.arange(taps)
        for delay, power in enumerate(profile / profile.sum()):
            paths = noise(rng, air.users, air.channels)
            stream[start + delay + times] += sent @ (paths / np.sqrt(np.mean(abs(paths) ** 2) / power))
        data.append(symbols)
    offsets = np.broadcast_to(radio_offsets, air.radios).repeat(air.antennas)
    stream = stream[:length] * np.exp(turn * np.arange(length)[:, None] * offsets)
    return (stream + noise(rng, *stream.shape) * 10 ** (-snr_db / 20)).astype(np.complex64), np.array(data)


def messages(stream, cuts=()):
    edges = [0, *sorted(cuts), len(stream)]
    return [Samples(Span(first, end - first), stream[first:end]) for first, end in itertools.pairwise(edges)]


def found(air, sent, frames=None, **settings):
    """The finder once it has finished, and its bursts."""
    finder = started(BurstFinder(**settings), air, frames=frames)
    bursts = [burst for samples in sent for burst in finder.process(samples)]
    finder.finish()
    return finder, bursts


def decoded(air, stream, **settings):
    """The detector, and its estimates of each frame."""
    detector = started(BurstDetector(**settings), air)
    return detector, [detector.process(burst) for burst in found(air, messages(stream))[1]]


def error_db(estimates, data):
    """Each user's true error."""
    symbols = np.concatenate([each.symbols for each in estimates])
    return 10 * np.log10(np.mean(abs(symbols - data) ** 2, axis=(0, 1, 2)))
