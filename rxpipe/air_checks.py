"""Whether the keys of an `[air]` table fit each other."""

import itertools
import math
from typing import TYPE_CHECKING

from . import waveform
from .errors import UsageError

if TYPE_CHECKING:
    from .air import Air

_MOST_FRAME_SAMPLES = 2**27
_LEAST_SHARE = 1e-6  # of the energy; far below it, single precision overflows


def check_air(air: "Air") -> None:
    if air.frame_samples > _MOST_FRAME_SAMPLES:
        raise UsageError(
            f"A frame would hold {air.frame_samples:,} samples over all antennas; the limit is "
            f"{_MOST_FRAME_SAMPLES:,}. Lower air.subcarriers, air.block_slots, air.radios or air.antennas."
        )
    if air.subcarriers % air.block_subcarriers:
        fewer = max(air.frame_blocks, 1) * air.block_subcarriers
        raise UsageError(
            f"air.block_subcarriers ({air.block_subcarriers}) does not divide air.subcarriers "
            f"({air.subcarriers}). Make the band a whole number of blocks, such as {fewer} subcarriers."
        )
    if air.sounding_subcarriers is not None and air.training != "assigned-pilots":
        raise UsageError('air.sounding_subcarriers belongs to assigned pilots. Leave it out, or use "subspace".')
    if air.has_pilots:
        _check_pilots(air)
    elif air.training != "stated":
        _check_shares(air)
        _check_comb(air)
    _check_time_domain(air)
    if air.training == "stated":
        waveform.check_known_symbols(air)


def _check_pilots(air: "Air") -> None:
    for key in "data_symbols", "pilot_share", "comb", "delay_spread":
        if getattr(air, key) is not None:
            raise UsageError(
                f"air.{key} has no meaning with {air.training.replace('-', ' ')}. Leave it out, or use the "
                'flowgraph "gst".'
            )
    if air.training == "assigned-pilots":
        _check_sounding(air)
    elif air.pilot_length < 2:
        raise UsageError(
            "air.pilot_length is 1, but random pilots tell users apart by the pilots that they do not use. "
            "Set it to 2 or more."
        )
    if air.data_samples < 1:
        raise UsageError(
            f"air.pilot_length ({air.pilot_length}) leaves no data in a block of {air.block_samples} samples. "
            "Shorten it, or raise air.block_slots or air.block_subcarriers."
        )


def _check_sounding(air: "Air") -> None:
    size = air.sounding_size
    if not _is_prime(size) or size <= air.pilot_length or size * (size - 1) < air.users:
        least = max(size, air.pilot_length + 1, math.ceil(0.5 + math.sqrt(air.users + 0.25)))
        raise UsageError(
            f"air.sounding_subcarriers is {size}, but must be a prime above air.pilot_length, with hopping "
            f"sequences for {air.users} users. Set it to {next(filter(_is_prime, itertools.count(least)))}."
        )
    if air.pilot_length < air.block_samples <= air.pilot_length + air.sounding_samples:
        raise UsageError(
            f"{size} sounding samples leave no data in a frame of {air.frame_blocks} blocks. Lower "
            "air.sounding_subcarriers, or raise air.subcarriers or air.block_slots."
        )
    if air.fft_size is not None:
        raise UsageError(
            "A stream in the time domain cannot carry the assignment of pilots. Leave air.fft_size out, and send "
            "slots as rxpipe's own messages or as SigMF."
        )


def _check_shares(air: "Air") -> None:
    samples, symbols = air.block_samples, air.data_samples
    if air.pilot_length != type(air).pilot_length:
        raise UsageError(
            f'air.pilot_length belongs to random pilots. With "{air.training}", set air.data_symbols instead.'
        )
    if samples < 2:
        raise UsageError(f'A block of 1 sample has no room for "{air.training}". Raise air.block_slots.')
    if air.training == "superimposed" and symbols != samples:
        raise UsageError(
            f'air.data_symbols is {symbols}, but "superimposed" puts data in every sample. Set it to {samples}.'
        )
    if air.training != "superimposed" and not 1 <= symbols < samples:
        raise UsageError(f"air.data_symbols is {symbols}, but a block of {samples} samples allows 1 to {samples - 1}.")
    if not 0 < air.pilot_energy_share < 1:
        raise UsageError(f"air.pilot_share is {air.pilot_share:g}, but must be more than 0 and less than 1.")
    if not _LEAST_SHARE <= air.pilot_energy_share <= 1 - _LEAST_SHARE:
        raise UsageError(
            f"air.pilot_share is {air.pilot_share}, which leaves the pilot or the data next to no energy. "
            f"Set it between {_LEAST_SHARE:f} and {1 - _LEAST_SHARE:f}."
        )


def _check_comb(air: "Air") -> None:
    if air.comb is None:
        if air.delay_spread is not None:
            raise UsageError("air.delay_spread serves a comb of pilots. Set air.comb too, or leave it out.")
        return
    if air.block_subcarriers != 1:
        raise UsageError("With air.comb, each subcarrier is a block of its own. Set air.block_subcarriers=1.")
    if air.comb > air.subcarriers // 4:
        raise UsageError(
            f"air.comb is {air.comb}, but interpolation needs pilots on at least 4 subcarriers. Set it to "
            f"a quarter of air.subcarriers ({air.subcarriers}) or less."
        )
    if air.comb * air.longest_echo > air.subcarriers:
        raise UsageError(
            f"air.comb ({air.comb}) is too sparse for air.delay_spread ({air.longest_echo:g}): their product "
            f"may not exceed air.subcarriers ({air.subcarriers}). Lower air.delay_spread to "
            f"{air.subcarriers / air.comb:g} or less, or make the comb denser."
        )


def _check_time_domain(air: "Air") -> None:
    if air.fft_size is None:
        for key in "cyclic_prefix", "skip_dc", "preamble", "sample_rate":
            if getattr(air, key) is not None and getattr(air, key) is not False:
                raise UsageError(f"air.{key} belongs to a time-domain stream. Set air.fft_size too, or leave it out.")
        return
    if air.cyclic_prefix is None:
        raise UsageError("air.fft_size is set, but air.cyclic_prefix is not. Give its samples, or 0 for none.")
    if air.subcarriers + air.skip_dc > air.fft_size:
        raise UsageError(
            f"air.fft_size ({air.fft_size}) has no room for {air.subcarriers} subcarriers"
            f"{' and an empty bin' * air.skip_dc}. Raise it, or lower air.subcarriers."
        )
    listed = air.cyclic_prefix if isinstance(air.cyclic_prefix, list) else [air.cyclic_prefix]
    if isinstance(air.cyclic_prefix, list) and len(listed) != air.block_slots:
        raise UsageError(
            f"air.cyclic_prefix lists {len(listed)} prefixes, but a frame has {air.block_slots} slots. "
            "Give one for each slot, or one number for all."
        )
    if not all(0 <= prefix <= air.fft_size for prefix in listed):
        raise UsageError(f"air.cyclic_prefix must lie between 0 and air.fft_size ({air.fft_size}).")
    if air.frame_length * air.channels > 2 * _MOST_FRAME_SAMPLES:
        raise UsageError(
            f"A frame would hold {air.frame_length * air.channels:,} samples in time; the limit is "
            f"{2 * _MOST_FRAME_SAMPLES:,}. Lower air.fft_size, air.block_slots, air.radios or air.antennas."
        )
    if air.sample_rate is not None and not air.has_rate(air.sample_rate):
        raise UsageError(
            f"air.sample_rate is {air.sample_rate:,.0f}, but air.slot_rate, air.fft_size and air.cyclic_prefix "
            f"make it {air.stream_rate:,.0f}. Correct one of them, or set "
            f"air.slot_rate={air.sample_rate * air.block_slots / air.frame_length:.10g}."
        )


def _is_prime(number: int) -> bool:
    return all(number % factor for factor in range(2, math.isqrt(number) + 1))
