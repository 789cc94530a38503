"""The block API. A block maps messages to messages, and never sees the flowgraph's sockets."""

import dataclasses
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar

from .air import Air
from .errors import UsageError
from .message import Message
from .settings import Settings


@dataclasses.dataclass
class Setup:
    """What a block is told about its run. `Setup(air)` is enough to call a block by hand."""

    air: Air
    realtime: bool = False
    frames: int | None = None  # a source stops after this many
    max_delay: float = 0.1  # seconds that a frame may wait in real time
    connected: frozenset[str] | None = None  # the ports that have an edge; None stands for all
    band: range | None = None  # the block positions of this instance, where the band is split
    waiting: int = 0  # messages known to be queued behind the one in hand
    dropped: Counter[str] = dataclasses.field(default_factory=Counter)  # blocks lost here, by cause
    stopping: threading.Event = dataclasses.field(default_factory=threading.Event)  # set on Ctrl-C or a failure
    radio: int | None = None  # the radio of this instance, whose `air` then has that radio alone
    # After a restart: when the stream began, by time.monotonic(), and whether this run has written the block's files.
    began_at: float | None = None
    continued: bool = False
    rewirings: int = 0  # how often the messages on the way were lost, as a process died or rejoined

    def wants(self, port: str) -> bool:
        return self.connected is None or port in self.connected


class Block(Settings):
    """Annotated class attributes are the settings, and `inputs` and `outputs` map port names to kinds of message.

    `process` is called for each message on the first input, with every input as a keyword argument. Each other
    input gives its message that covers the same frames. It returns a message, an iterable of them, or None;
    a message leaves by the output of its kind.
    """

    inputs: ClassVar[dict[str, type[Message]]] = {}
    outputs: ClassVar[dict[str, type[Message]]] = {}
    optional: ClassVar[tuple[str, ...]] = ()  # ports that need no edge; such an input then gives None
    # Optional inputs that close a loop, each with the output whose messages it answers, one for one.
    feedback: ClassVar[dict[str, str]] = {}
    gathers: ClassVar[tuple[str, ...]] = ()  # inputs that give a tuple, with a message from each radio
    spares_radios: ClassVar[bool] = False  # whether those tuples may lack the radios whose process has died
    exchanges: ClassVar[bool] = False  # whether `process` yields an `Exchange` now and then
    # Blocks of one worker take turns on one thread. In real time nothing waits for a "slow" block.
    worker: ClassVar[str] = "fast"
    splits: ClassVar[bool] = False  # whether one instance for each `Setup.band` gives the same result

    process: ClassVar[Callable[..., Any]]

    def check(self, air: Air) -> None:
        """Raises UsageError if the settings cannot work. It runs before any block starts, and changes nothing."""

    def caveat(self, air: Air) -> str | None:
        """A warning about settings that work, but hardly as the user means them to."""
        return None

    def can_spare(self, port: str, air: Air) -> bool:
        """Whether it can work on this air without an input."""
        return port in self.optional

    def uses(self, port: str, air: Air) -> bool:
        """Whether an optional input is worth sending."""
        return True

    def files(self) -> list[Path]:
        """The files that it reads or writes. No two blocks may share one."""
        return []

    def can_restart(self, air: Air) -> bool:
        """Whether a new instance may take over in mid-stream. One that writes files has to continue them."""
        return not self.files()

    def start(self, setup: Setup) -> None:
        self.setup, self.air = setup, setup.air
        self.check(setup.air)
        self.prepare()

    def __call__(self, *first: Message | None, **named: Any) -> list[Message]:
        """Calls a started block by hand. Inputs come in its ports' order or by name. Optional ones may lack."""
        if not hasattr(self, "setup"):
            raise UsageError("The block has not been started. Make it with make_block, or call start(Setup(air)).")
        if len(first) > len(self.inputs):
            raise UsageError(f"The block has the inputs {', '.join(self.inputs)}, but was given {len(first)}.")
        spared: dict[str, Any] = {port: None for port in self.inputs if port in self.optional}
        return messages_of(self.process(**spared | dict(zip(self.inputs, first, strict=False)) | named))

    def prepare(self) -> None:
        """Allocates and compiles."""

    def save_state(self) -> dict[str, Any]:
        """What it has learnt, as arrays and numbers by name. Asked for after `prepare`, and between messages."""
        return {}

    def load_state(self, state: dict[str, Any]) -> None:
        """Takes that back as arrays, after `prepare`. Raises ValueError for values that it cannot use."""

    def finish(self) -> None:
        """Called at the end of the stream."""

    def close(self) -> None:
        """Releases files and sockets. Called last, also after a failure, if `prepare` returned."""

    def report(self) -> dict[str, Any]:
        """Plain values for the run's summary, asked for after `finish`."""
        return {}


def messages_of(result: Any) -> list[Any]:
    """What `process` gave, as a list."""
    if result is None:
        return []
    return list(result) if isinstance(result, Iterator | list | tuple) else [result]


class Source(Block):
    """A block with no inputs."""

    reads_traffic: ClassVar[bool] = False  # whether the `[traffic]` table holds its settings
    paced: ClassVar[bool] = False  # whether it offers all of `expected_frames`, by `paced_spans`

    def air_settings(self) -> dict[str, Any]:
        """The `[air]` keys that the input itself states."""
        return {}

    def stated_sample_rate(self) -> float | None:
        """What the input itself says of its samples a second."""
        return None

    def front_end(self, air: Air) -> str | None:
        """The block that makes slots of what it sends, if it sends none itself. The plan puts it in."""
        return None

    def is_live(self) -> bool:
        """Whether the input cannot be held back, so that the run must be in real time."""
        return False

    def can_restart(self, air: Air) -> bool:
        """Whether a new instance would number its frames as the old one did."""
        return False

    def offers(self, port: str) -> bool:
        """Whether this input has anything for one of the outputs, such as the truth."""
        return port in self.outputs

    def expected_frames(self) -> int | None:
        """The stream's length, if known, for the progress bar."""
        return self.setup.frames

    def stream(self) -> Iterator[Message | None]:
        """The messages. A source that waits yields None a few times a second, so that it can be stopped."""
        raise NotImplementedError


class Sink(Block):
    """Where the stream leaves. The run's delivered blocks and their latency are measured here."""

    def blocks_kept(self) -> int | None:
        """After a restart, how many blocks the files that it continues hold."""
        return None
