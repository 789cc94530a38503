"""What one radio's instance of a block sends to, and awaits from, the other radios' instances."""

from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from ..errors import RunError
from ..message import Message, Span
from .links import Inlet

Post = Callable[["Parcel"], object]


class Parcel(Message):
    sender: int
    values: NDArray[Any]


class Peers:
    """An inbox that all the others share, and a way to each radio that has been sent something.

    Nothing here has a limit, since the block's inputs and outputs keep the radios within a few messages of each other.
    """

    def __init__(self, name: str, inlets: list[Inlet], way_to: Callable[[int], Post]) -> None:
        self._name, self._inlets, self._way_to = name, inlets, way_to
        self._ways: dict[int, Post] = {}
        self._early: defaultdict[int, deque[Parcel]] = defaultdict(deque)
        self.wait = tuple(each for inlet in inlets for each in inlet.wait)

    def accept(self, parcel: Parcel) -> None:
        """From a radio on the same thread, which needs no socket."""
        self._early[parcel.sender].append(parcel)

    def send(self, radio: int, parcel: Parcel) -> None:
        if radio not in self._ways:
            self._ways[radio] = self._way_to(radio)
        self._ways[radio](parcel)

    def take(self, radio: int, span: Span) -> NDArray[Any] | None:
        """That radio's next array, or None if it has not come."""
        queue = self._early[radio]
        for inlet in self._inlets:
            while not queue and isinstance(parcel := inlet.take(), Parcel):
                self.accept(parcel)
        if not queue:
            return None
        parcel = queue.popleft()
        if parcel.span[:2] != span[:2]:
            raise RunError(
                f"Block '{self._name}' awaits frame {span.first} from radio {radio}, and got frame "
                f"{parcel.span.first}. A radio must expect just what the others send it."
            )
        return parcel.values
