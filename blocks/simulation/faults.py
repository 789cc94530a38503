"""The faults that the generator can inject: the settings, and the message that hands them to a sink."""

import dataclasses
import math
from typing import Any

from rxpipe import Air, Message, UsageError, setting
from rxpipe.settings import Settings

MESSAGE_KEYS = ("drop", "corrupt_message", "delay", "duplicate")  # a message suffers one of them at most
_LENGTHS = {"delay_frames": "delay", "stall_seconds": "stall", "outage_seconds": "outage"}
_MOST_HELD_BYTES = 2**30

# Why a destination cannot take a fault.
_ON_A_SOCKET = "Send to a socket with 'rxpipe generate', or remove it."
NOT_IN_A_RUN = {"corrupt_message": f"spoils messages on a socket, and this run has none. {_ON_A_SOCKET}"}
NOT_IN_TIME = NOT_IN_A_RUN | dict.fromkeys(
    ("delay", "duplicate"), f"reorders messages of slots, but samples in time come in order. {_ON_A_SOCKET}"
)
NOT_IN_A_FILE = dict.fromkeys(
    ("corrupt_message", "delay", "duplicate", "stall"),
    f"cannot be kept in a recording, which holds only gaps and bad samples. {_ON_A_SOCKET}",
)


class Faults(Settings):
    """All are off by default."""

    drop: float = setting(0.0, "Chance that a message is lost.", least=0, most=1)
    delay: float = setting(0.0, "Chance that a message comes after later ones.", least=0, most=1)
    delay_frames: int = setting(2, "The most frames that overtake a delayed message.", least=1, most=10**4)
    duplicate: float = setting(0.0, "Chance that a message comes twice.", least=0, most=1)
    corrupt_message: float = setting(0.0, "Chance that a message on a socket is malformed.", least=0, most=1)
    corrupt_nan: float = setting(0.0, "Chance that a radio's frame holds NaN.", least=0, most=1)
    corrupt_clip: float = setting(0.0, "Chance that a radio's frame is driven into clipping.", least=0, most=1)
    stall: float = setting(0.0, "Chance that the sender pauses before a frame.", least=0, most=1)
    stall_seconds: float = setting(0.5, "Length of such a pause.", above=0, most=3600)
    outage: float = setting(0.0, "Share of the time that each radio is out, at random.", least=0, most=1)
    outage_seconds: float = setting(0.2, "Length of such an outage.", above=0, most=10**6)
    outages: list[tuple[int, float, float]] = setting([], "Given outages, each [radio, from, until] in seconds.")

    def fault_table(self) -> dict[str, Any]:
        """The keys that differ from their defaults: empty if there are no faults."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(Faults)}
        return {key: value for key, value in values.items() if value != getattr(Faults, key, [])}

    def check_faults(self, air: Air, sample_type: str) -> None:
        table = self.fault_table()
        for length, key in _LENGTHS.items():
            if length in table and key not in table:
                raise UsageError(f"traffic.{length} does nothing without traffic.{key}. Set that too, or remove it.")
        if math.fsum(getattr(self, key) for key in MESSAGE_KEYS) > 1:
            keys = " + ".join(f"traffic.{key}" for key in MESSAGE_KEYS if key in table)
            raise UsageError(f"A message suffers one fault at most, but {keys} is more than 1. Lower them.")
        if self.corrupt_nan and sample_type != "cf32":
            raise UsageError(
                "traffic.corrupt_nan needs floats, but traffic.sample_type is ci16. Use traffic.corrupt_clip, or cf32."
            )
        if self.delay * self.delay_frames * air.frame_samples * 8 > _MOST_HELD_BYTES:
            raise UsageError(
                f"Delayed messages would take more than {_MOST_HELD_BYTES >> 30} GiB. Lower traffic.delay_frames."
            )
        for radio, start, end in self.outages:
            if not (0 <= radio < air.radios and 0 <= start < end):
                raise UsageError(
                    f"traffic.outages holds [{radio}, {start:g}, {end:g}]. Write [radio, from, until] with a radio "
                    f"from 0 to {air.radios - 1} and rising times from 0 s on, such as [[0, 0.5, 1.0]]."
                )

    def refuse_faults(self, reasons: dict[str, str]) -> None:
        for key in (key for key in reasons if getattr(self, key)):
            raise UsageError(f"traffic.{key} {reasons[key]}")


class FaultOrders(Message):
    """Leaves the faults to a sink, so that no framer on the way can heal or hide them."""

    table: dict[str, Any]  # the keys of `Faults`
    seed: int
    frames: int  # in the whole stream
    slots_per_message: int | None
