"""A transmitter for each training scheme, written from docs/formats.md alone. It takes nothing from rxpipe's own."""

import json
import math

import numpy as np
import pytest

from rxpipe import Receiver

FRAMES = 128
AIR = {
    "radios": 2, "antennas": 8, "users": 3, "subcarriers": 24, "block_subcarriers": 6, "block_slots": 4,
    "modulation": "16qam", "seed": 77,
}  # fmt: skip
DIVISORS = {"qpsk": 2, "16qam": 10, "64qam": 42, "256qam": 170}


def mix(x):
    x = (x + 0x9E3779B97F4A7C15) % 2**64
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return x ^ x >> 31


def wave(number, length):
    return np.exp(-2j * np.pi * number * np.arange(length) / length)


class Transmitter:
    """`block` gives what one user sends in one block. `sent` keeps the symbols."""

    def __init__(self, **keys):
        self.air, self.rng, self.sent = AIR | keys, np.random.default_rng(1), {}
        self.users, self.samples = self.air["users"], self.air["block_subcarriers"] * self.air["block_slots"]
        self.positions = self.air["subcarriers"] // self.air["block_subcarriers"]
        self.captures = [{"core:sample_start": 0}]

    def data(self, frame, position, user, count):
        depth = list(DIVISORS).index(self.air["modulation"]) + 1
        signs, axes = self.rng.choice([1, -1], (depth, 2, count)), 0
        for level in range(depth):
            axes = signs[depth - 1 - level] * (2**level - axes)
        self.sent[frame, position, user] = (axes[0] + 1j * axes[1]) / math.sqrt(DIVISORS[self.air["modulation"]])
        return self.sent[frame, position, user]

    def slots(self, frame):
        """[slot, subcarrier, user]"""
        blocks = [[self.block(frame, at, user) for user in range(self.users)] for at in range(self.positions)]
        return np.concatenate(
            [np.transpose(each).reshape(self.air["block_slots"], -1, self.users) for each in blocks], 1
        )

    def stream(self, channels):
        """[sample, channel]. The channels turn at random from frame to frame."""
        turns = np.exp(2j * np.pi * self.rng.random((FRAMES, self.users)))
        return np.concatenate([(self.slots(f) * turns[f]).reshape(-1, self.users) @ channels for f in range(FRAMES)])


class RandomPilots(Transmitter):
    def block(self, frame, position, user):
        length = self.air["pilot_length"]
        number = frame % self.air.get("period_frames", FRAMES) * self.positions + position
        draw = mix(mix(mix(self.air["seed"]) + user) + number)
        pilot = (-1 if draw % 2 else 1) * wave((draw >> 32) % length, length)
        return np.concatenate([pilot, self.data(frame, position, user, self.samples - length)])


class InTime(RandomPilots):
    def symbol(self, values, prefix):
        size, count = self.air["fft_size"], self.air["subcarriers"]
        bins, places = np.zeros((size, self.users), complex), np.arange(count) - count // 2
        bins[places + (places >= 0) * self.air["skip_dc"]] = values
        samples = np.fft.ifft(bins, axis=0, norm="ortho")
        return np.concatenate([samples[size - prefix :], samples])

    def stream(self, channels):
        j = np.arange(count := self.air["subcarriers"])[:, None]
        known = math.sqrt(self.users) * np.exp(1j * np.pi * j**2 / count) * (j // 3 % self.users == range(self.users))
        parts = [np.zeros((700, self.users))]
        for frame in range(FRAMES):
            if frame % self.air["period_frames"] == 0:
                parts += [self.symbol(known if number < 12 else -known, 0) for number in range(16)]
            parts += [self.symbol(*each) for each in zip(self.slots(frame), self.air["cyclic_prefix"], strict=True)]
        return np.concatenate([*parts, np.zeros((50, self.users))]) @ channels


class AssignedPilots(Transmitter):
    """Users 0 and 1 share a pilot. From frame 21 on, user 2 is served."""

    def __init__(self, **keys):
        super().__init__(**keys)
        frame = self.air["subcarriers"] * self.air["block_slots"]
        self.captures = [{"core:sample_start": f * frame, "rxpipe:assignment": self.assignment(f)} for f in (0, 21)]

    def assignment(self, frame):
        return [[1, 1, 4, 0], [1, 3, 2, 1], [2, 1, 9, 1, 0] if frame >= 21 else []]

    def block(self, frame, position, user):
        length, size = self.air["pilot_length"], self.air["sounding_subcarriers"]
        sounding = np.zeros(math.ceil(size / self.positions))
        if not (entry := self.assignment(frame)[user]):
            return np.zeros(self.samples)
        resource = (entry[2] + entry[1] * frame) % size
        sounding[resource // self.positions] = resource % self.positions == position
        data = self.data(frame, position, user, self.samples - length - len(sounding))
        return np.concatenate([wave(entry[0], length), sounding, data])


class InBins(Transmitter):
    def block(self, frame, position, user):
        scheme, size, users, k = self.air["training"], self.samples, self.users, user
        usual = size if scheme == "superimposed" else size - users if 2 * users <= size else round(2 * size / 3)
        d = self.air.get("data_symbols") or usual
        share = self.air.get(
            "pilot_share", max(min(math.sqrt(users / size) / 2, 0.5), 0.25 * (scheme == "superimposed"))
        )
        share *= position % self.air.get("comb", 1) == 0
        p = size - d if scheme == "regular-pilots" else min(users, size)
        free, bins = size - p, np.zeros(size, complex)
        bins[k % (p if scheme == "regular-pilots" else size)] += math.sqrt(size * share)
        for i, symbol in enumerate(self.data(frame, position, user, d)):
            if scheme != "gst":
                place = i if scheme == "superimposed" else p + i
            elif d <= free:
                place = p + (k * d + i) % free
            else:
                place = p + i if i < free else (k + 1 + (i - free + k // size) % (p - 1)) % p
            bins[place] += math.sqrt(size * (1 - share) / d) * symbol
        count = p if scheme == "regular-pilots" else size
        bins[:count] = sum(bins[j] * wave(j, count) for j in range(count)) / math.sqrt(count)
        return bins


TIME = {"fft_size": 32, "cyclic_prefix": [5, 4, 4, 4], "skip_dc": True, "preamble": True, "period_frames": 32}
COMB = {"block_subcarriers": 1, "block_slots": 8, "data_symbols": 4, "comb": 2, "delay_spread": 4}
CASES = {
    "random pilots": ("gevd", RandomPilots, {"pilot_length": 5, "modulation": "qpsk"}),
    "random pilots in a loop": ("gevd-iterative", RandomPilots, {"pilot_length": 4, "period_frames": 50}),
    "random pilots in time": ("gevd", InTime, {"pilot_length": 4, "modulation": "qpsk", **TIME}),
    "assigned pilots": ("subspace", AssignedPilots, {"pilot_length": 3, "sounding_subcarriers": 23}),
    "gst": ("gst", InBins, {"training": "gst", "modulation": "256qam"}),
    "gst with few symbols": ("gst", InBins, {"training": "gst", "data_symbols": 9, "pilot_share": 0.3}),
    "gst with symbols on pilots": ("gst", InBins, {"training": "gst", "data_symbols": 23, "modulation": "qpsk"}),
    "gst on a comb": ("gst-ofdm-ris", InBins, {"training": "gst", **COMB}),
    "superimposed": ("gst", InBins, {"training": "superimposed", "modulation": "qpsk"}),
    "regular pilots": ("gst", InBins, {"training": "regular-pilots", "data_symbols": 19, "modulation": "64qam"}),
}


def wrong_share(transmitter, flowgraph, folder, **stated):
    """Of the symbols in the last quarter, those that are nearer to another point than to the one sent."""
    rng, air = np.random.default_rng(2), transmitter.air | stated
    channels = rng.normal(size=(3, 2, 8, 2)) @ [1, 1j] * [[[1], [0.2]], [[0.2], [1]], [[1], [1]]]
    samples = transmitter.stream(channels.reshape(3, 16))
    (300 * samples + 3 * rng.normal(size=(*samples.shape, 2)) @ [1, 1j]).astype("<c8").tofile(folder / "own.sigmf-data")
    fields = {"core:version": "1.2.0", "core:datatype": "cf32_le", "core:num_channels": 16, "rxpipe:air": air}
    (folder / "own.sigmf-meta").write_text(json.dumps({"global": fields, "captures": transmitter.captures}))
    found = Receiver(flowgraph).run(folder / "own.sigmf-meta").collect()
    assert found.blocks.tolist() == list(range(FRAMES * transmitter.positions))
    late = found.blocks[len(found.blocks) * 3 // 4 :]
    sent = [[transmitter.sent[*divmod(block, transmitter.positions), user] for user in range(3)] for block in late]
    errors = (found.symbols[late] - np.swapaxes(sent, 1, 2)) * math.sqrt(DIVISORS[air["modulation"]])
    return np.mean(np.maximum(abs(errors.real), abs(errors.imag)) >= 1)


@pytest.mark.parametrize("case", CASES)
def test_a_transmitter_written_from_the_manual_is_decoded(case, tmp_path):
    flowgraph, kind, keys = CASES[case]
    assert wrong_share(kind(**keys), flowgraph, tmp_path) < 0.002


def test_one_that_departs_from_it_is_not(tmp_path):
    assert wrong_share(RandomPilots(pilot_length=5, modulation="qpsk"), "gevd", tmp_path, seed=78) > 0.3
