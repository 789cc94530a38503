"""Leaving radios out of frames."""

import itertools
import logging
import threading
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rxpipe import Air, Setup, Span

from .kernels.arrays import Array
from .messages import Frames

_log = logging.getLogger("rxpipe")

NO_RADIO = "bad samples"  # the cause for which a frame is dropped when no radio is left
NOT_FINITE = "NaN or infinite samples"

# The radios named so far. The blocks of a run share its `stopping`, so a radio that several find is named once.
_named: weakref.WeakKeyDictionary[threading.Event, set[int]] = weakref.WeakKeyDictionary()


def name_once(setup: Setup, radio: int, frame: int, fault: str) -> None:
    if radio not in (named := _named.setdefault(setup.stopping, set())):
        named.add(radio)
        _log.warning("Radio %d sent %s in frame %d. It is left out of every such frame.", radio, fault, frame)


def own_absent(setup: Setup, absent: Sequence[int]) -> tuple[int, ...]:
    """As the block's own air numbers them: one radio's instance has radio 0 alone."""
    return tuple(absent) if setup.radio is None else (0,) * (setup.radio in absent)


def flags(air: Air, absent: Sequence[int]) -> Array:
    """bool [radio]"""
    marked = np.zeros(air.radios, bool)
    if absent:
        marked[list(absent)] = True
    return marked


def cluster_flags(air: Air, clusters: Array, absent: Sequence[int]) -> Array:
    """bool [user, cluster antenna]"""
    return np.isin(clusters, absent).repeat(air.antennas, axis=1)


def zeroed(air: Air, values: Array, absent: Sequence[int]) -> Array:
    """A copy of complex [..., channel], or of int16 with a last axis of I and Q, with zeros for those radios."""
    values = values.copy()
    width = air.antennas * (1 if np.iscomplexobj(values) else 2)
    values.reshape(-1, air.radios, width)[:, list(absent)] = 0
    return values


def not_finite(setup: Setup, first: int, values: Array) -> Array:
    """bool [frame, radio] of complex [frame, ..., channel], from frame `first`. It names the radios."""
    air = setup.air
    found = ~np.isfinite(values).reshape(len(values), -1, air.channels).all(axis=1)
    found = found.reshape(len(values), air.radios, air.antennas).any(axis=2)
    for frame, radio in np.argwhere(found).tolist():
        name_once(setup, radio, first + frame, NOT_FINITE)
    return np.asarray(found)


def all_finite(values: Array) -> bool:
    """A quick look, which also fails where the power overflows."""
    return bool(np.isfinite(np.vdot(values, values)))


def finite_blocks(vectors: Array, *alongside: Array) -> tuple[Array, ...]:
    """Without the blocks whose complex64 vectors [block, pilot, entry] are not finite, or whose power overflows."""
    parts = vectors.view(np.float32).reshape(len(vectors), 2 * vectors.shape[1] * vectors.shape[2])
    usable = np.isfinite(np.einsum("bi,bi->b", parts, parts))
    return tuple(each if usable.all() else each[usable] for each in (vectors, *alongside))


def stretches(span: Span, missing: Array) -> Iterator[tuple[Span, slice, tuple[int, ...]]]:
    """The runs of frames that lack the same radios, by `missing` [frame, radio]: span, rows and those radios."""
    start = 0
    for absent, run in itertools.groupby(tuple(np.flatnonzero(row).tolist()) for row in missing):
        end = start + len(list(run))
        yield span.part(span.first + start, span.first + end), slice(start, end), absent
        start = end


def usable_stretches(setup: Setup, span: Span, missing: Array) -> Iterator[tuple[Span, slice, tuple[int, ...]]]:
    """Those with a radio left. The others are counted as dropped, except in a band, which cannot drop a frame alone."""
    for part, rows, absent in stretches(span, missing):
        if len(absent) < setup.air.radios or setup.band:
            yield part, rows, absent
        else:
            setup.dropped[NO_RADIO] += part.count * setup.air.frame_blocks


def without(setup: Setup, frames: Frames, absent: Sequence[int]) -> Frames:
    """For radios that were found bad behind the framer."""
    if set(absent) <= set(frames.absent) or setup.radio is not None:
        return frames
    return replace(frames, samples=zeroed(setup.air, frames.samples, absent), absent=absent)


def finite_parts(setup: Setup, frames: Frames) -> list[Frames] | None:
    """The frames without the radios that are not finite in them, or None if there are no such radios.

    It reads every sample, so a detector asks only when its results give it cause.
    """
    if setup.radio is not None or frames.samples.dtype == np.int16:
        return None
    if not (found := not_finite(setup, frames.span.first, frames.samples)).any():
        return None
    parts = usable_stretches(setup, frames.span, found | flags(setup.air, frames.absent))
    return [without(setup, frames.during(span), absent) for span, _, absent in parts]
