"""A time-domain uplink written from the waveform's definition: every sample is a sum of tones at its own instant."""

import numpy as np


def preamble_values(air):
    """[subcarrier, user]"""
    j = np.arange(air.subcarriers)[:, None]
    return (
        (j // 3 % air.users == np.arange(air.users)) * np.sqrt(air.users) * np.exp(1j * np.pi * j**2 / air.subcarriers)
    )


def symbols_of(air, sent):
    """Values [symbol, subcarrier, user], each symbol's first instant, and that of its part after the prefix."""
    values, prefixes = [], []
    for number, frame in enumerate(sent):
        if air.preamble and number % (air.period_frames or len(sent)) == 0:
            values += [preamble_values(air)] * 12 + [-preamble_values(air)] * 4
            prefixes += [0] * 16
        values += list(frame)
        prefixes += air.prefixes
    edges = np.cumsum([0, *(prefix + air.fft_size for prefix in prefixes)])
    return np.array(values), edges, edges[:-1] + prefixes


def received(air, frames, start=0, delays=0, carriers=0, ppm=0, user_delays=0, user_carriers=0, snr_db=40, seed=1):
    """Samples [sample, channel] through a flat channel, and what was sent [frame, slot, subcarrier, user]."""
    random = np.random.default_rng(seed)
    sent = np.exp(2j * np.pi * random.random((frames, air.block_slots, air.subcarriers, air.users)))
    gains = random.normal(size=(air.radios, air.users, 2 * air.antennas)).view(complex) / np.sqrt(2)
    values, edges, bodies = symbols_of(air, sent)
    bins = np.arange(air.subcarriers) - air.subcarriers // 2
    bins += air.skip_dc * (bins >= 0)
    delays, carriers, ppm = (np.broadcast_to(each, air.radios) for each in (delays, carriers, ppm))
    user_delays, user_carriers = (np.broadcast_to(each, air.users) for each in (user_delays, user_carriers))
    n = np.arange(start + edges[-1] + int(max(delays) + max(user_delays) + max(ppm) * 1e-6 * edges[-1]) + 2)
    samples = np.zeros((len(n), air.radios, air.antennas), complex)
    for radio, user in np.ndindex(air.radios, air.users):
        t = (n - start - delays[radio] - user_delays[user]) / (1 + 1e-6 * ppm[radio])
        symbol = np.searchsorted(edges, t, "right") - 1
        on = (symbol >= 0) & (symbol < len(values))
        symbol = symbol * on
        step, wave = np.exp(2j * np.pi * (t - bodies[symbol]) / air.fft_size), np.zeros(len(n), complex)
        spectrum = np.zeros((bins[-1] - bins[0] + 1, len(values)), complex)
        spectrum[bins - bins[0]] = values[:, :, user].T
        for row in spectrum[::-1]:
            wave = wave * step + row[symbol]
        carrier = np.exp(2j * np.pi * (carriers[radio] + user_carriers[user]) * n / air.stream_rate)
        samples[:, radio] += np.outer(on * wave * step ** bins[0] * carrier / np.sqrt(air.fft_size), gains[radio, user])
    noise = random.normal(size=(len(n), 2 * air.channels)).view(complex) * 10 ** (-snr_db / 20) / np.sqrt(2)
    return (samples.reshape(noise.shape) + noise).astype(np.complex64), sent
