"""The settings of the simulated world."""

from typing import Literal

from rxpipe import setting
from rxpipe.settings import Settings


class Scenario(Settings):
    """The defaults are an urban testbed whose users stand still and always send."""

    seed: int = setting(1, "Seed of the places, fading, symbols and noise.", least=0, most=2**64 - 1)
    snr_db: float | None = setting(
        None, "The SNR that snr_reference names. Unset, the link budget decides.", least=-100, most=100
    )
    snr_reference: Literal["strongest", "total", "mean"] = setting(
        "strongest", "The median user's SNR at its strongest antenna or summed over all, or the mean of all links."
    )

    model: Literal["testbed", "umi"] = setting(
        "testbed", "Rician links with power control, or a torus with 3GPP UMi path loss and narrow Rayleigh links."
    )
    carrier_ghz: float = setting(3.7, "UMi: the carrier frequency.", least=0.5, most=100)
    channel: Literal["grid", "off-grid", "array"] = setting(
        "grid", "UMi: a link's rays are DFT beams, lie between them, or meet a half-wavelength array."
    )
    sector_deg: float = setting(22.5, "UMi: the angle that a link's rays fill.", least=0, most=360)

    area_m: float | None = setting(
        None, "Side of a square with radios and users anywhere. Unset, a grid; UMi, 2000.", least=1, most=1e6
    )
    spacing_m: float = setting(
        150.0, "Distance between neighbouring radios; with area_m, the least.", least=1, most=1e5
    )
    height_m: float = setting(10.0, "Height of the radios above the users.", least=0, most=1e5)
    layout: Literal["random", "squares"] = setting(
        "random", "Users start anywhere, or equally many in each square of four radios."
    )
    reach: Literal["all", "corners"] = setting("all", "The radios that hear a user: all, or its square's corners.")

    power_dbm: float = setting(20.0, "A user's full transmit power.", least=-50, most=60)
    noise_dbm: float = setting(-96.0, "Noise power at each antenna.", least=-180, most=0)
    power_control: float = setting(
        0.5, "Share of its lead in dB over the weakest user that a user gives up.", least=0, most=1
    )
    loss_at_1m_db: float = setting(30.5, "Path loss at one metre.", least=0, most=150)
    loss_exponent: float = setting(3.67, "Path loss grows with this power of the distance.", least=0, most=8)
    min_distance_m: float = setting(
        1.0, "Users start no nearer to a radio, and no link counts as shorter.", least=1, most=1e5
    )
    shadowing_db: float = setting(4.0, "Standard deviation of the log-normal shadowing.", least=0, most=20)

    rice_db: float = setting(6.0, "Line-of-sight over scattered power.", least=-100, most=100)
    fixed_phase: bool = setting(False, "The line of sight keeps its phase, instead of having a new one in each block.")
    angular_spread_deg: float = setting(15.0, "Standard deviation of the scattered rays' angles.", least=0, most=360)
    antenna_correlation: bool = setting(True, "False makes the scattering independent at each antenna.")

    taps: int | None = setting(None, "Echoes, a sample apart. Unset, blocks fade independently.", least=1, most=4096)
    tap_decay: float = setting(3.0, "Tap p has scattered power in proportion to exp(-p / tap_decay).", least=0.01)
    tap_offset: float = setting(0.5, "Delay of the first tap, in samples.", least=0, most=1e6)

    surfaces: int = setting(0, "Reflecting surfaces.", least=0, most=256)
    surface_elements: int = setting(100, "Elements in each surface's planar array.", least=1, most=4096)
    surface_phases: Literal["random", "paper", "weighted"] = setting(
        "weighted", "Random, by Lemma 1 of Ge et al., or for the largest product of the users' gains."
    )
    surface_gain_db: float = setting(
        0.0, "Randomly phased reflected power over direct power, summed over all links.", least=-100, most=100
    )
    surface_loss: Literal["scaled", "paper"] = setting(
        "scaled", 'With "paper", each hop has the path loss of Ge et al., and surface_gain_db adds to that.'
    )

    activity: float = setting(1.0, "Share of the time that a user sends; 1 is a full buffer.", above=0, most=1)
    burst_frames: int = setting(4, "A user sends or is silent for this many frames at a time.", least=1, most=2**40)
    speed_mps: float = setting(0.0, "Speed of the users, each along its own straight line.", least=0, most=1000)
    stay_seconds: float | None = setting(
        None, "Users leave after this long and join again elsewhere. Unset, they stay.", above=0, most=1e6
    )
    away_seconds: float = setting(0.0, "Time from a user's leaving to its joining again.", least=0, most=1e6)

    cluster_size: int = setting(10, "Assigned pilots: the most radios that serve a user.", least=1)
    cluster_threshold_db: float = setting(
        0.0, "Assigned pilots: the least SNR of a serving radio, after its array's gain.", least=-100, most=100
    )
