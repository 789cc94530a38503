"""Whether a scenario makes sense on an air, and fits in memory."""

import logging
import math

from rxpipe import Air, UsageError

from .. import ofdm
from ..kernels import random
from ..kernels.compiler import load_kernels
from .draws import Draws
from .geometry import geometry_of
from .scenario import Scenario

log = logging.getLogger("rxpipe")

_MOST_VALUES = 2**24  # in the covariances, and in a frame's channels or symbols
_UMI_KEYS = ("carrier_ghz", "channel", "sector_deg")
_TESTBED_KEYS = (
    "spacing_m", "height_m", "layout", "reach", "power_dbm", "noise_dbm", "power_control", "loss_at_1m_db",
    "loss_exponent", "min_distance_m", "shadowing_db", "rice_db", "fixed_phase", "angular_spread_deg", "surfaces",
)  # fmt: skip
_SCHEDULER_KEYS = ("cluster_size", "cluster_threshold_db")


def _check_size(values: int, keys: str) -> None:
    if values > _MOST_VALUES:
        raise UsageError(
            f"The generator would hold arrays of {values:,} values; its limit is {_MOST_VALUES:,}. Lower {keys}."
        )


def check_scenario(scenario: Scenario, air: Air) -> None:
    _refuse(scenario, _TESTBED_KEYS if scenario.model == "umi" else _UMI_KEYS, f'traffic.model "{scenario.model}"')
    if air.training != "assigned-pilots":
        _refuse(scenario, _SCHEDULER_KEYS, f'air.training "{air.training}"')
    if scenario.away_seconds and scenario.stay_seconds is None:
        raise UsageError(
            "traffic.away_seconds is set, but users never leave. Set traffic.stay_seconds too, or remove it."
        )
    if scenario.snr_reference != "strongest" and scenario.snr_db is None:
        raise UsageError("traffic.snr_reference says what traffic.snr_db means. Set that too, or remove it.")
    if scenario.area_m is not None and (scenario.layout, scenario.reach) != ("random", "all"):
        raise UsageError(
            'traffic.layout "squares" and traffic.reach "corners" need the grid of radios. Remove them, or '
            "traffic.area_m."
        )
    if scenario.layout == "squares" and air.users % air.radios:
        raise UsageError(
            f'traffic.layout "squares" puts equally many users in each of {air.radios} squares, but air.users is '
            f'{air.users}. Make it a multiple of air.radios, or use the layout "random".'
        )
    if scenario.min_distance_m > (most := max(math.hypot(scenario.spacing_m / 3, scenario.height_m), 1)):
        raise UsageError(
            f"traffic.min_distance_m ({scenario.min_distance_m:g}) leaves users little room between the radios. "
            f"Lower it to {math.floor(most)} or less, or raise traffic.spacing_m."
        )
    per_user = max(air.channels * max(air.antennas, air.frame_blocks), air.block_slots * air.subcarriers)
    _check_size(air.users * per_user, "air.users, air.radios, air.antennas or air.subcarriers")
    _check_taps(scenario, air)
    _check_surfaces(scenario, air)
    if air.fft_size:
        per_stream = air.frame_length + ofdm.preamble_length(air)
        _check_size(per_stream * max(air.channels, air.users), "air.fft_size, air.radios, air.antennas or air.users")
    if scenario.area_m is not None and scenario.model == "testbed":
        load_kernels(random.NOISE_KERNELS)
        geometry_of(scenario, air, Draws(scenario.seed))  # only placing the radios shows whether they fit


def _refuse(scenario: Scenario, keys: tuple[str, ...], choice: str) -> None:
    for key in (key for key in keys if getattr(scenario, key) != getattr(Scenario, key)):
        raise UsageError(f"traffic.{key} has no meaning with {choice}. Leave it out.")


def _check_taps(scenario: Scenario, air: Air) -> None:
    if scenario.taps is not None:
        most = max(air.users * air.channels, scenario.taps) * air.subcarriers, air.users * air.channels * scenario.taps
        _check_size(max(most), "traffic.taps, air.subcarriers, air.users or air.radios")
    elif (air.comb or 1) > 1:
        raise UsageError(
            f"air.comb is {air.comb}, but without traffic.taps each subcarrier fades on its own, and pilots tell "
            f"nothing of their neighbours. Set traffic.taps, to {max(_most_taps(scenario, air), 1)} or fewer."
        )
    elif (scenario.tap_decay, scenario.tap_offset) != (Scenario.tap_decay, Scenario.tap_offset):
        raise UsageError("traffic.tap_decay and traffic.tap_offset shape taps. Set traffic.taps, or remove them.")


def _check_surfaces(scenario: Scenario, air: Air) -> None:
    if not scenario.surfaces:
        return
    if scenario.reach == "corners":
        raise UsageError('Every radio hears a surface. Set traffic.reach to "all", or traffic.surfaces to 0.')
    elements = scenario.surface_elements
    per_surface = max(
        elements * max(air.channels, air.users, elements if scenario.surface_phases == "paper" else 1),
        min(elements, air.radios) * max(air.users * (scenario.taps or air.frame_blocks), air.channels * air.antennas),
        air.users * air.channels,
    )
    _check_size(scenario.surfaces * per_surface, "traffic.surfaces, traffic.surface_elements or air.radios")


def _most_taps(scenario: Scenario, air: Air) -> int:
    """That stay within the longest echo which the receiver expects."""
    return math.floor(air.longest_echo - scenario.tap_offset) + 1


def warn_of_long_echoes(scenario: Scenario, air: Air) -> None:
    most = _most_taps(scenario, air)
    if air.comb is None or scenario.taps is None or scenario.taps <= most:
        return
    last = scenario.tap_offset + scenario.taps - 1
    fix = f"Set traffic.taps to {most} or fewer" if most > 0 else "Lower traffic.tap_offset"
    if last * air.comb <= air.subcarriers:
        fix += f", or air.delay_spread to between {last:g} and {air.subcarriers / air.comb:g}"
    log.warning(
        f"The last tap has a delay of {last:g} samples, but the receiver allows for 0 to {air.longest_echo:g}, "
        f"so its channel estimates will suffer. {fix}."
    )


def warn_of_echoes_beyond_the_prefix(scenario: Scenario, air: Air) -> None:
    last = (scenario.tap_offset + scenario.taps - 1) * (air.fft_size or 0) / air.subcarriers if scenario.taps else 0
    if last > min(air.prefixes):
        log.warning(
            f"The last tap has a delay of {last:.3g} samples in time, beyond air.cyclic_prefix, but the generator "
            "does not let taps overlap symbols. Lengthen the prefix, or use traffic.user_delay for an overlap."
        )
