"""The memory that an [air] implies, counted by the arrays that grow faster than a frame does."""

from rxpipe import Air

from .memory import require_room

_SINGLE, _DOUBLE = 8, 16  # bytes of a complex number
_LANES = 8  # blocks that the kernels for bins work on at once


def check_frame(air: Air) -> None:
    """What every receiver holds. Tables of sequences are made in double precision, from a table of angles."""
    values = air.frame_blocks * air.users * (air.data_samples + air.antennas)
    require_room(_SINGLE * values, "A frame's estimates", "Lower air.users, air.subcarriers or air.block_slots")
    if air.has_pilots or air.training == "regular-pilots":
        side, fix = air.block_samples - air.data_samples, "Give a block fewer pilot samples"
    else:
        side, fix = max(air.block_slots, air.block_subcarriers), "Lower air.block_slots or air.block_subcarriers"
    require_room(2 * _DOUBLE * side**2, "The table of the training's transform", fix)


def check_channels(air: Air) -> None:
    """For a block that holds every user's channel at every antenna."""
    size = _SINGLE * air.frame_blocks * air.users * air.channels
    require_room(size, "A frame's channels", "Lower air.users, air.subcarriers, air.radios or air.antennas")


def check_covariances(air: Air, radios: int, copies: int) -> None:
    """For so many matrices for each user, over the antennas of `radios` radios."""
    side = radios * air.antennas
    fix = "Lower air.users, air.radios or air.antennas, or serve each user by fewer radios"
    require_room(copies * _DOUBLE * air.users * side**2, f"{air.users} users' covariances over {side} antennas", fix)


def check_bin_filters(air: Air) -> None:
    values = air.radios * air.users**2 + air.block_samples * (air.channels + 2 * air.users)
    fix = "Lower air.users, air.radios, air.antennas or air.block_slots"
    require_room(_LANES * _DOUBLE * values, "The filters for each bin", fix)


def check_interpolation(air: Air) -> None:
    size = 2 * _DOUBLE * air.subcarriers * (air.subcarriers // (air.comb or 1))
    require_room(size, "The interpolation over the band", "Lower air.subcarriers, or raise air.comb")
