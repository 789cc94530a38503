"""Covariance update, and the timetable of the slow path."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from rxpipe import Block, Span, UsageError, setting

from ..absence import finite_blocks, own_absent
from ..kernels import covariance
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..messages import Moments, ServedPilots
from ..saved import Scale, attributes, restore
from .averages import PilotAverages
from .serving import require_clusters

_ISSUES_PER_MEMORY = 8
_LEAST_REALTIME_FRAMES = 64
_RARE = 1 / 8  # of the blocks with the commonest set of absent radios; a rarer set is not worth its solves


class Covariance(Block):
    """Averages the covariances of the despread pilots, and issues them for fixed later frames.

    An issue leaves half a refresh before it is needed, so the fast path seldom waits for the slow one.
    """

    method: Literal["recursive", "window"] = setting("recursive", "Old blocks fade, or leave a moving window.")
    memory: int = setting(10000, "How many sampled blocks the average is worth.", least=2, most=10**6)
    refresh_frames: int = setting(
        128,
        "Most frames between issues. They also come each time that an eighth of the average is new.",
        least=1,
        most=4096,
    )

    inputs = {"served": ServedPilots}
    outputs = {"moments": Moments}
    worker = "slow"

    def prepare(self) -> None:
        load_kernels(covariance.KERNELS)
        self._averages: PilotAverages | None = None
        self._unread: dict[tuple[int, ...], list[tuple[Array, Array]]] = {}  # by the absent radios
        self._blocks = self._issued_until = self._issue_at = 0
        self._scale = Scale(self.setup, "covariances")

    def save_state(self) -> dict[str, Any]:
        averages = self._averages.state() if self._averages else {}
        return averages | attributes(self, ("blocks",)) | self._scale.state()

    def load_state(self, state: dict[str, Any]) -> None:
        if "clusters" in state:
            require_clusters(state["clusters"], self.air)
            self._averages = self._new_averages(state["clusters"], keep=state["vectors"].size > 0)
            self._averages.load(state)
        restore(self, ("blocks",), state)
        self._scale.load(state)

    def process(self, served: ServedPilots) -> Iterator[Moments]:
        span, vectors, index = served.span, served.vectors, served.index
        absent = own_absent(self.setup, served.absent)
        if self._averages and not self._issued_until and not self._averages.suits(served.clusters, not served.fixed):
            raise UsageError("The saved covariances are for clusters of another kind. Start without the state.")
        if self._scale.changed(vectors):
            self._averages, self._blocks = None, 0
        if span.first >= self._issued_until:
            # At the start or after a gap, this frame's own pilots have to serve the rest of its batch.
            one_frame = len(vectors) // span.count
            self._unread.setdefault(absent, []).append((vectors[:one_frame], index[:one_frame]))
            vectors, index = vectors[one_frame:], index[one_frame:]
            self._issued_until = self._issue_at = self.air.batch_end(span.first)
            yield self._moments(served, Span(span.first, self._issued_until - span.first))
        elif span.first >= self._issue_at:
            yield self._issue(served)
        self._unread.setdefault(absent, []).append((vectors, index))
        self._blocks += len(served.index)
        if span.end >= self._issue_at:
            yield self._issue(served)

    def _issue(self, served: ServedPilots) -> Moments:
        batch = self.air.batch_frames
        remembered = min(self._blocks, self.memory) * served.span.count / len(served.index)  # in frames
        frames = remembered / _ISSUES_PER_MEMORY
        if self.setup.realtime:  # the first issues would otherwise keep a core busy
            frames = max(frames, min(remembered, _LEAST_REALTIME_FRAMES))
        batches = max(round(min(frames, self.refresh_frames) / batch), 1)
        span = Span(self._issued_until, batches * batch)
        self._issued_until, self._issue_at = span.end, span.end - batches // 2 * batch
        return self._moments(served, span)

    def _new_averages(self, clusters: Array, keep: bool) -> PilotAverages:
        return PilotAverages(self.air, clusters, self.memory, self.method == "window", keep)

    def _moments(self, served: ServedPilots, span: Span) -> Moments:
        if self._averages is None:
            self._averages = self._new_averages(served.clusters, keep=not served.fixed)
        self._averages.serve(served.clusters)
        unread, self._unread = self._unread, {}
        counts = {absent: sum(len(index) for _, index in each) for absent, each in unread.items()}
        for absent in (absent for absent, count in counts.items() if count >= _RARE * max(counts.values())):
            vectors, index = finite_blocks(*map(np.concatenate, zip(*unread[absent], strict=True)))
            self._averages.add(vectors, index, absent)
        return self._averages.moments(span)
