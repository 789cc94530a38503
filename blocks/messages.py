"""The kinds of message that the bundled blocks exchange.

Clusters are int32 [user, place]: the radios that serve each user, ascending, with -1 in unused places at the end.
A cluster antenna is place × antennas + antenna. Arrays are zero at unused places.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from rxpipe import Air, Message, Span

from .formats.samples import unscaled_complex
from .glimpses import recent_points, stated_sinr
from .kernels.arrays import Array, by_block


def _antennas_of(radio: int, air: Air, samples: Array) -> Array:
    """A contiguous copy of one radio's channels."""
    parts = () if np.iscomplexobj(samples) else (2,)
    # `take` moves a radio's antennas at once, where a slice would be copied value by value.
    own = samples.reshape(-1, air.radios, air.antennas, *parts).take(radio, axis=1, mode="clip")
    return own.reshape(*samples.shape[: -1 - len(parts)], air.antennas, *parts)


class Samples(Message):
    """A stretch of a stream that is not yet cut into slots. The span counts samples on one antenna.

    Spans ascend, and a jump between them is a gap of that length.
    """

    samples: Array | None  # complex64 [sample, channel], or int16 with a last axis of I and Q
    loss: str = ""  # why there are no samples: "gap" or "late"
    broken: bool = False  # whether an unknown number of samples is missing in front of these

    at_radio = Message.cannot_be_cut


class Slots(Message):
    """Consecutive slots as a source found them. The span counts slots."""

    samples: Array | None  # complex64 [slot, subcarrier, channel], or int16 with a last axis of I and Q
    loss: str = ""  # why there are no samples: "gap", "incomplete" or "late"
    user_turns: Array | None = None  # [user, 2]: how a user's phase moves with each slot and each subcarrier, in turns
    # With assigned pilots, of the frames that end in these slots. int32 [user, 3 + place]: the pilot (-1 for a user
    # that is away, -2 in outage), the Latin square, the offset in it, and the radios as in ServingRadios.
    assignment: Array | None = None

    def at_radio(self, radio: int, air: Air) -> Self:
        return self if self.samples is None else replace(self, samples=_antennas_of(radio, air, self.samples))


class Frames(Message):
    """Whole frames."""

    samples: Array  # complex64 [frame, slot, subcarrier, channel], or int16 with a last axis of I and Q
    user_turns: Array | None = None  # as in `Slots`
    assignment: Array | None = None  # as in `Slots`

    def during(self, span: Span) -> "Frames":
        start = span.first - self.span.first
        return replace(self, span=self.span.part(span.first, span.end), samples=self.samples[start:][: span.count])

    def at_radio(self, radio: int, air: Air) -> Self:
        return replace(self, samples=_antennas_of(radio, air, self.samples))

    def by_block(self, air: Air) -> Array:
        """Complex64 [block, sample in the block, channel]. It copies, which the bundled combiners avoid."""
        samples = unscaled_complex(self.samples)
        split = samples.reshape(self.span.count, air.block_slots, air.frame_blocks, -1).swapaxes(1, 2)
        return split.reshape(-1, air.block_samples, air.channels)


class Bursts(Message):
    """Frames of a stated waveform after the FFT, with their known symbols. They are numbered as they are found."""

    values: Array  # complex64 [frame, symbol, used bin, channel]

    at_radio = Message.cannot_be_cut


class Bins(Message):
    """Whole frames after each block's transform: a bin holds the users' pilots and symbols that were put in it."""

    values: Array  # complex64 [frame, position, bin, channel]

    per_block = ("values",)

    def at_radio(self, radio: int, air: Air) -> Self:
        return replace(self, values=_antennas_of(radio, air, self.values))

    def by_block(self) -> Array:
        return by_block(np.ascontiguousarray(self.values, np.complex64))


class Pilots(Message):
    """Despread pilots, and who sent which."""

    vectors: Array  # complex64 [frame, position, pilot, channel]
    index: Array  # int64 [frame, position, user]
    sign: Array  # float32 [frame, position, user]; 0 for a user that has no pilot
    assignment: Array | None = None  # as in `Slots`

    per_block = ("vectors", "index", "sign")

    def at_radio(self, radio: int, air: Air) -> Self:
        return replace(self, vectors=_antennas_of(radio, air, self.vectors))


class SampledPilots(Message):
    """The pilots that statistics are learnt from, equally many from each frame."""

    vectors: Array  # complex64 [block, pilot, channel]
    index: Array  # int64 [block, user]

    at_radio = Message.cannot_be_cut


class ServedPilots(SampledPilots):
    """The same, with the clusters in force."""

    clusters: Array
    fixed: bool  # whether the clusters stay as they are


class Moments(Message):
    """Sample covariances of the despread pilots. The span is the frames that they are to be used for."""

    clusters: Array
    own: Array  # complex128 [user, cluster antenna, cluster antenna], of the user's own pilot
    every: Array  # the same, averaged over every pilot
    radios: Array  # complex128 [radio, antenna, antenna], averaged over every pilot
    blocks: float  # the effective number of blocks averaged

    at_radio = Message.cannot_be_cut


class Covariances(Message):
    """Channel statistics. The span is the frames that they are to be used for."""

    clusters: Array
    users: Array  # complex128 [user, cluster antenna, cluster antenna], of the user's channel
    others: Array  # the same, of all other users and the noise; positive definite, also at unused places
    residual: Array  # complex128 [radio, antenna, antenna], of the noise and unserved users; positive definite
    blocks: float  # how many blocks they rest on; infinite if they are exact

    at_radio = Message.cannot_be_cut


class Filters(Message):
    """What the fast path needs. The span is the frames that they are to be used for."""

    clusters: Array
    estimators: Array  # complex64 [user, cluster antenna, cluster antenna]: from own pilot to channel
    groups: Array  # as in Channels
    whitening: Array
    others_weight: float
    # What they were made from, as in Covariances, so that the estimator can make them for fewer radios.
    combiner: str | None = None
    users: Array | None = None
    others: Array | None = None
    residual: Array | None = None
    blocks: float = 0.0

    at_radio = Message.cannot_be_cut


class Channels(Message):
    """Channel estimates h, and what disturbs them: a combiner is parallel to (Z + others_weight Σ h hᴴ)⁻¹ h."""

    channels: Array  # complex64 [frame, position, user, cluster antenna]
    clusters: Array
    groups: Array  # int64 [user]; users of one group have the same cluster and Z
    whitening: Array  # complex64 [group, part, side, side]: the lower-triangular diagonal blocks of F, F Z Fᴴ = I
    others_weight: float  # with 0, every user is a group of its own
    exact: bool = False  # whether they are the true channels, so that a combiner's error need not be measured

    per_block = ("channels",)
    at_radio = Message.cannot_be_cut

    def by_block(self) -> Array:
        return by_block(np.ascontiguousarray(self.channels, np.complex64))


class Fits(Message):
    """Data-aided estimates of some recent blocks."""

    channels: Array  # complex64 [block, user, channel]; zero where the user is silent
    noise: Array  # float32 [block, radio], per antenna; zero where the radio was absent
    afresh: bool = False  # whether all earlier ones are to be forgotten

    at_radio = Message.cannot_be_cut


class RadioCovariances(Message):
    """Statistics of the fits so far. A user's covariance is made up as in Truth."""

    direct: Array  # complex128 [user, channel]
    scattered: Array  # complex128 [user, radio, antenna, antenna]
    noise: Array  # float64 [radio], per antenna; zero for a radio that has not been heard
    blocks: float  # their summed weight; 0 while there are none

    at_radio = Message.cannot_be_cut


class Weights(Message):
    """The combiners w: an estimate is wᴴ y."""

    weights: Array  # complex64 [frame, position, cluster antenna, user]
    clusters: Array

    per_block = ("weights",)
    at_radio = Message.cannot_be_cut


class LocalEstimates(Message):
    """One radio's part in some users' estimates, which are the radios' summed numerators over their summed weights."""

    users: list[int]
    numerators: Array  # complex64 [frame, position, data sample, listed user]
    weights: Array  # float32 [frame, position, listed user]; one position stands for all
    radio: int = 0
    calibrated: bool = False  # whether the summed weights are the SINRs

    per_block = ("numerators", "weights")


class RadioGains(Message):
    """How strongly one radio hears each user. The span is the frames that are to be served accordingly."""

    radio: int
    gains: Array  # float64 [user]
    error: Array  # float64 [1]: their standard error
    heard: bool  # whether the radio has had samples of late


class ServingRadios(Message):
    """The clusters for the frames of its span, and with them the radios' timetable for learning."""

    ranked: Array  # as clusters, but with each user's strongest radio first; a user may have none
    number: int  # counts these messages
    since: int  # the first frame of its whole span


class LocalChannels(Message):
    """One radio's channel estimates for the users that it serves, and what disturbs them."""

    radio: int
    users: list[int]  # ascending
    channels: Array  # complex64 [frame, position, listed user, antenna]
    ranked: Array  # as in ServingRadios, without the absent radios
    errors: Array  # complex128 [listed user, antenna, antenna]: the covariance of an estimate's error
    others: Array  # the same, of all other users and the noise; positive definite
    residual: Array  # complex128 [antenna, antenna], of the noise and the users not listed; positive definite
    gains: Array  # float64 [listed user]: the channel's mean power, over all antennas
    revision: int  # changes whenever any of the last five does

    per_block = ("channels",)


class OverheardChannels(LocalChannels):
    """The same for every user, served or not."""


class LocalCouplings(Message):
    """What disturbs the unbiased estimates that one radio makes alone."""

    users: list[int]
    couplings: Array  # complex64 [frame, position, listed user j, listed user k]: the gain of j in k's estimate
    variance: Array  # float32 [frame, position, listed user], of the whole error

    per_block = ("couplings", "variance")


class Soundings(Message):
    """What subspaces are learnt from."""

    samples: Array  # complex64 [frame, sounding resource, channel]
    pilots: Array  # complex64 [frame, pilot, channel]: one block's, despread
    assignment: Array  # as in `Slots`
    due: int  # the frames before this one now need subspaces

    at_radio = Message.cannot_be_cut


class Subspaces(Message):
    """Statistics by radio and pilot. The span is the frames that they are to be used for."""

    users: Array  # int64 [radio, pilot]: the user that they are of, or -1
    projectors: Array  # complex128 [radio, pilot, antenna, antenna]
    covariances: Array  # the same, of the projected estimates
    residual: Array  # the next three as in PairChannels
    noise: Array
    unserved: Array
    revision: int  # differs from message to message

    at_radio = Message.cannot_be_cut


class PairChannels(Message):
    """Channel estimates for the pairs of a radio and a user that it serves, sorted by radio and then by user."""

    channels: Array  # complex64 [frame, position, pair, antenna]; zero at an absent radio
    users: Array  # int64 [pair]
    starts: Array  # int64 [radio + 1]: each radio's first pair, and then the number of pairs
    ranked: Array  # as in ServingRadios
    errors: Array  # complex128 [pair, antenna, antenna]: the covariance of the noise in an estimate
    covariances: Array  # the same, of the estimate
    residual: Array  # complex128 [radio, antenna, antenna], of all that the estimates leave out; positive definite
    noise: Array  # float64 [radio], per antenna
    unserved: Array  # float64 [radio, user]: the mean power per antenna of a user that the radio does not serve
    revision: int  # changes whenever anything but the channels does

    per_block = ("channels",)
    at_radio = Message.cannot_be_cut


class Precoders(Message):
    """For the downlink: the radios send the sum over users of vector × √power × symbol."""

    vectors: Array  # complex64 [frame, position, user, cluster antenna], of unit length or zero
    powers: Array  # float32 [frame, position, user]; 1 is a user's power in the uplink
    clusters: Array

    per_block = ("vectors", "powers")
    at_radio = Message.cannot_be_cut


class LocalPowers(Message):
    """How strongly one radio has heard each user so far."""

    powers: Array  # float32 [user]


class Selection(Message):
    """Which radio decodes each user."""

    radios: Array  # int64 [user]


class Estimates(Message):
    """Soft, unbiased symbol estimates."""

    symbols: Array  # complex64 [frame, position, data sample, user]
    variance: Array  # float32 [frame, position, user]; infinite where nothing is known

    per_block = ("symbols", "variance")

    @classmethod
    def of_blocks(cls, span: Span, symbols: Array, variance: Array, absent: Sequence[int] = ()) -> "Estimates":
        """From arrays of any precision, whose first axis runs over the blocks of all the frames."""
        symbols, variance = np.asarray(symbols, np.complex64), np.asarray(variance, np.float32)
        return cls(
            span,
            symbols.reshape(span.count, -1, *symbols.shape[1:]),
            variance.reshape(span.count, -1, variance.shape[1]),
            absent=absent,
        )

    def radios(self, air: Air) -> Array:
        """uint8 [block, radio], 1 where the radio took part."""
        took_part = np.ones((self.span.count * air.frame_blocks, air.radios), np.uint8)
        took_part[:, list(self.absent)] = 0
        return took_part

    def rows(self, air: Air) -> tuple[Array, Array, Array, Array]:
        """With a row for each block: its number, symbols, variances and radios."""
        self.require_shape(air)
        blocks = np.arange(self.span.first * air.frame_blocks, self.span.end * air.frame_blocks, dtype="<i8")
        symbols, variance = np.asarray(self.symbols, "<c8"), np.asarray(self.variance, "<f4")
        return blocks, by_block(symbols), by_block(variance), self.radios(air)

    def glimpse(self) -> dict[str, Any]:
        return {"sinr_db": stated_sinr(self.variance), "points": recent_points(self.symbols)}

    def require_shape(self, air: Air) -> None:
        blocks = (self.span.count, air.frame_blocks)
        wanted = (*blocks, air.data_samples, air.users), (*blocks, air.users)
        if (found := (np.shape(self.symbols), np.shape(self.variance))) != wanted:
            raise ValueError(f"it was sent symbols and variances of shapes {found}, where {wanted} are needed")


class Truth(Message):
    """What was sent and through what, in the units of the samples. For scorers and oracles alone.

    A user's channel covariance is d dᴴ, for its row d of `direct`, plus its `scattered` blocks on the diagonal.
    Both allow for the share of blocks in which the user is silent.
    """

    sent: Array  # uint8 [frame, position, data sample, user]: the symbol's bits, the first as the highest
    channels: Array  # complex64 [frame, position, user, channel]; zero where the user is silent
    active: Array  # bool [frame, position, user]
    direct: Array  # complex64 [user, channel]
    scattered: Array  # complex64 [user, radio, antenna, antenna]
    noise_power: float  # per antenna
    steady_until: int  # the last three hold for every frame before this one
    shifted: bool = False  # whether offsets in time or frequency, or their removal, turn the channels that are seen

    per_block = ("sent", "channels", "active")
    at_radio = Message.cannot_be_cut


class Bits(Message):
    """Each user's bits in the order sent, soft or hard. They are zero where nothing is known."""

    values: Array  # [frame, position, user, data sample × bits per symbol]: float32 ln(P(0) / P(1)), or uint8 0 and 1
    variance: Array  # as in Estimates

    per_block = ("values", "variance")

    def glimpse(self) -> dict[str, Any]:
        return {"sinr_db": stated_sinr(self.variance)}
