"""The twin of the time-domain generator: every sample on its own, as a sum of subcarriers, in double precision."""

import numpy as np


def symbols_of(air, preamble, frames):
    """(start, prefix, frame, values [subcarrier, user]) of each symbol, of [frame, slot, subcarrier, user]."""
    found, time = [], 0
    for number, slots in enumerate(frames):
        has_preamble = air.preamble and number % (air.period_frames or len(frames)) == 0
        for prefix, values in [(0, each) for each in preamble if has_preamble] + list(
            zip(air.prefixes, slots, strict=True)
        ):
            found.append((time, prefix, number, values))
            time += prefix + air.fft_size
    return found


def received(air, symbols, channels, count, offsets):
    """[sample, channel] without noise, for `channels` [frame, subcarrier, user, channel]."""

    def offset(key, number):
        return offsets[key][number] if key in offsets else 0

    bins = np.arange(air.subcarriers) - air.subcarriers // 2
    bins[air.subcarriers // 2 :] += air.skip_dc
    n, out = np.arange(count) - offsets.get("start_samples", 0), np.zeros((count, air.radios, air.antennas), complex)
    for radio, user in np.ndindex(air.radios, air.users):
        time = (
            n / (1 + offset("radio_clock_ppm", radio) / 1e6) - offset("radio_delay", radio) - offset("user_delay", user)
        )
        hz = offset("radio_carrier_hz", radio) + offset("user_carrier_hz", user)
        for start, prefix, frame, values in symbols:
            during = (start <= time) & (time < start + prefix + air.fft_size)
            cycles = (
                np.outer(time[during] - start - prefix, bins) / air.fft_size + hz * n[during, None] / air.stream_rate
            )
            gains = channels[frame, :, user].reshape(-1, air.radios, air.antennas)[:, radio]
            out[during, radio] += np.exp(2j * np.pi * cycles) * values[:, user] @ gains / np.sqrt(air.fft_size)
    return out.reshape(count, -1)
