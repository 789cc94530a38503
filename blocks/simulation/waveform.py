"""Frames in the time domain on their way to a file."""

from rxpipe import Message

from ..kernels.arrays import Array


class Waveform(Message):
    """The samples of some frames, with their preambles. Unlike that of `Samples`, its span counts frames."""

    samples: Array  # complex64 [sample, stream], or int16 with a last axis of I and Q
    start: int  # the first sample's place in the stream
    scale: float = 1.0  # of a transmitter's samples, as a share of full scale

    at_radio = Message.cannot_be_cut
