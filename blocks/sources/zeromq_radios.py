"""Receives from GNU Radio's ZeroMQ sinks, and from srsRAN's ZeroMQ radio."""

import contextlib
import dataclasses
import itertools
import logging
import math
import time
from collections.abc import Iterator
from typing import Any, ClassVar

import zmq

from rxpipe import Air, Source, UsageError, setting

from ..formats.address import Address, foreign_address, receiving_address
from ..formats.link import POLL_MS
from ..messages import Samples
from ..ofdm import front_end_for
from .aligner import Aligner, Alignment
from .deadline import WAIT_HELP, Deadline
from .items import ItemOptions, ItemStream
from .peers import Peer, Requester, Subscriber

_log = logging.getLogger("rxpipe")

_MESSAGES_A_TURN = 32  # small ones are joined, since each that is passed on has its cost
_LOOK_SECONDS = POLL_MS / 2000


class ZeromqRadios(ItemOptions, Source):
    """One stream with every antenna, or one for each radio or antenna. It ends when every sender has left."""

    address: str | list[str] = setting(dataclasses.MISSING, "The sender, or a list with one for each radio or antenna.")
    align: Alignment = setting("auto", "Several inputs: by sample index, by rx_time, or by time if all start with one.")
    patience: float = setting(3.0, "Seconds until a silent sender is named, or one that left is given up.", above=0)
    wait: float = setting(1.0, WAIT_HELP, above=0)

    outputs = {"samples": Samples}
    worker = "source"
    schemes: ClassVar[tuple[str, ...]]

    def front_end(self, air: Air) -> str:
        return front_end_for(air)

    def check(self, air: Air) -> None:
        self.encoding()
        addresses = self._addresses
        if len(addresses) not in (1, air.radios, air.channels):
            raise UsageError(
                f"There are {len(addresses)} inputs, but air.radios is {air.radios} and air.antennas is "
                f"{air.antennas}. Give one input for all, one for each radio or one for each antenna, or correct [air]."
            )
        streams = [(self._parsed(text), self._key(number)) for number, text in enumerate(addresses)]
        for text, stream in zip(addresses, streams, strict=True):
            if streams.count(stream) > 1:
                raise UsageError(f"The input {text} is given twice. Give each sender its own port.")
        if self.align == "time" and self.tags is False:
            raise UsageError("source.align=time needs rx_time tags, but source.tags is false. Leave one of them out.")

    def prepare(self) -> None:
        air, count = self.air, len(self._addresses)
        self._names = [self._name_of(number) for number in range(count)]
        deadline = Deadline.of(self.setup, self.wait, self.patience)
        self._aligner = Aligner(self._names, air, self.align, self.setup.realtime, deadline=deadline)
        self._streams = [
            ItemStream(name, air, air.channels // count, self, self._aligner, number)
            for number, name in enumerate(self._names)
        ]
        self._named: set[Peer] = set()  # those whose present silence has been reported

    def stream(self) -> Iterator[Samples | None]:
        # Connecting only now keeps a live sender from queueing stale samples while the receiver compiles.
        with contextlib.ExitStack() as stack:
            peers = [stack.enter_context(contextlib.closing(self._peer(n))) for n in range(len(self._names))]
            for peer in peers:
                peer.connect()
            looked = time.monotonic()
            while not self.setup.stopping.is_set():
                idle = self._read(peers)
                gone = None
                if time.monotonic() - looked > _LOOK_SECONDS:
                    looked, gone = time.monotonic(), self._look_after(peers, idle)
                # Real time reads on after each message, so that a backlog shows in the samples' age.
                joined = self._aligner.take(set(range(len(peers))) - set(idle))
                yield from itertools.islice(joined, 1 if self.setup.realtime else None)
                if (
                    gone is not None
                    and self._aligner.seconds_to_deadline() == math.inf
                    and self._has_ended(peers, gone)
                ):
                    return
                yield None

    def report(self) -> dict[str, Any]:
        return {"input": self._aligner.report()}

    def _peer(self, number: int) -> Peer:
        raise NotImplementedError

    def _key(self, number: int) -> str:
        return ""

    def _heard_first(self, number: int) -> None:
        if self.align == "time" and len(self._names) > 1 and not self._streams[number].tagged:
            raise UsageError(
                f"source.align=time needs rx_time tags, but {self._names[number]} sends no tags. Turn on its Pass "
                "Tags, or add --set source.align=index"
            )

    @property
    def _addresses(self) -> list[str]:
        return [self.address] if isinstance(self.address, str) else self.address

    def _parsed(self, text: str) -> Address:
        return receiving_address(foreign_address(text, self.schemes))

    def _name_of(self, number: int) -> str:
        text, count = self._addresses[number], len(self._addresses)
        if count == 1:
            return text
        if count == self.air.radios:
            return f"radio {number} ({text})"
        return f"radio {number // self.air.antennas}, antenna {number % self.air.antennas} ({text})"

    def _read(self, peers: list[Peer]) -> list[int]:
        """Waits briefly for messages, and gives the inputs that were asked in vain. A full input is held back."""
        wanted = [number for number in range(len(peers)) if self.setup.realtime or self._aligner.has_room(number)]
        timeout = math.ceil(min(1000 * self._aligner.seconds_to_deadline(), POLL_MS))
        ready = dict(zmq.zmq_poll([(peers[number].socket, zmq.POLLIN) for number in wanted], timeout))
        return [number for number in wanted if not (peers[number].socket in ready and self._drain(peers, number))]

    def _drain(self, peers: list[Peer], number: int) -> bool:
        peer, any_came = peers[number], False
        for _ in range(_MESSAGES_A_TURN):
            heard = peer.heard
            if (message := peer.receive()) is None:
                break
            if message:
                self._streams[number].add(message, peer.interrupted)
                peer.interrupted, any_came = False, True
                self._named.discard(peer)
                if not heard:
                    self._heard_first(number)
            if not self._aligner.has_room(number):
                break
        return any_came

    def _look_after(self, peers: list[Peer], idle: list[int]) -> list[Peer]:
        """Gives those that have left for good."""
        gone = []
        for number in idle:
            peers[number].idle()
            gone += [peers[number]] * peers[number].gone
            if peers[number].quiet_seconds > self.patience:
                self._streams[number].flush()
            if peers[number].gone:
                self._aligner.leave(number)
        return gone

    def _has_ended(self, peers: list[Peer], gone: list[Peer]) -> bool:
        """Also names the senders that are waited for in vain."""
        if gone and all(peer in gone or not peer.heard for peer in peers):
            _log.info("The stream has ended: nobody was back within %g s of leaving.", self.patience)
            return True
        # The aligner names those that the others have gone on without.
        waited_for = [peer for number, peer in enumerate(peers) if not self._aligner.is_silent(number)]
        self._name_silent([peer for peer in waited_for if peer.connected or not peer.heard])
        return False

    def _name_silent(self, peers: list[Peer]) -> None:
        overdue = [peer for peer in peers if peer.quiet_seconds > self.patience and peer not in self._named]
        self._named.update(overdue)
        for connected, what in (True, "Nothing has come from"), (False, "There has been no connection to"):
            if those := [peer for peer in overdue if peer.connected == connected]:
                _log.warning("%s %s for %g s. Waiting; Ctrl-C ends the run.", what, _listed(those), self.patience)


def _listed(peers: list[Peer]) -> str:
    return " and ".join(peer.name for peer in peers)


class GnuRadioSource(ZeromqRadios):
    """Connects to GNU Radio's ZeroMQ PUSH or PUB sinks: gnuradio+pull://HOST:PORT or gnuradio+sub://HOST:PORT."""

    key: str | list[str] = setting("", "PUB: the sink's key, or a list with one for each input.")
    hold_back: bool = setting(False, "PUB: the sink waits when its queue is full, so the run need not be in real time.")

    schemes = ("gnuradio+pull", "gnuradio+sub")

    def is_live(self) -> bool:
        return not self.hold_back and any(map(_subscribes, self._addresses))

    def check(self, air: Air) -> None:
        if isinstance(self.key, list) and len(self.key) != len(self._addresses):
            raise UsageError(f"source.key lists {len(self.key)} keys for {len(self._addresses)} inputs. Give one each.")
        for number, text in enumerate(self._addresses):
            if self._key(number) and not _subscribes(text):
                raise UsageError(f"Only a PUB sink has a key. Leave source.key out, or change {text} to gnuradio+sub.")
        super().check(air)

    def _peer(self, number: int) -> Peer:
        text, name = self._addresses[number], self._names[number]
        if _subscribes(text):
            return Subscriber(self._parsed(text), name, self.patience, self._key(number))
        return Peer(self._parsed(text), name, self.patience)

    def _key(self, number: int) -> str:
        return self.key if isinstance(self.key, str) else self.key[number]

    def _heard_first(self, number: int) -> None:
        super()._heard_first(number)
        if _subscribes(self._addresses[number]) and not self._streams[number].tagged:
            _log.warning(
                "The stream of %s has no tags, so loss cannot be seen, nor what was sent before we connected. "
                "Turn on the PUB sink's Pass Tags.",
                self._names[number],
            )


def _subscribes(address: str) -> bool:
    return address.startswith("gnuradio+sub://")


class SrsranSource(ZeromqRadios):
    """Asks srsRAN's ZeroMQ radio, or GNU Radio's REP sink, for samples: srsran://HOST:PORT."""

    schemes = ("srsran",)

    def _peer(self, number: int) -> Peer:
        return Requester(self._parsed(self._addresses[number]), self._names[number], self.patience)
