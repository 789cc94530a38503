"""Who is there, and who sends."""

from typing import NamedTuple

import numpy as np

from rxpipe import Air
from rxpipe.message import FOREVER

from ..kernels.arrays import Array
from .draws import Draws, Purpose, uniform
from .scenario import Scenario

STEP_FRAMES = 16  # users move, join and leave only at multiples of this, which no batch crosses


class Presence(NamedTuple):
    visits: Array  # int64 [user]: how often each user has joined again
    present: Array  # bool [user]
    until: int  # the frame at which somebody next joins or leaves


class Traffic:
    """Each user's visits and bursts follow a regular beat with a random start, so any frame stands on its own."""

    def __init__(self, scenario: Scenario, air: Air, draws: Draws) -> None:
        self._scenario, self._draws = scenario, draws
        self._users = np.arange(air.users)
        self._step_seconds = STEP_FRAMES * air.frame_seconds
        self._visit_start = uniform(draws.keys(Purpose.VISIT_START), air.users)[0]
        burst_start = uniform(draws.keys(Purpose.BURST_START), air.users)[0]
        self._burst_start = (burst_start * scenario.burst_frames).astype(np.int64)

    def presence(self, frame: int) -> Presence:
        scenario, step = self._scenario, frame // STEP_FRAMES
        if scenario.stay_seconds is None:
            return Presence(np.zeros_like(self._users), np.ones(len(self._users), bool), FOREVER)
        stay = self._steps(scenario.stay_seconds)
        cycle = stay + self._steps(scenario.away_seconds)
        visits, spent = np.divmod(step + (self._visit_start * cycle).astype(np.int64), cycle)
        present = spent < stay
        steps_left = int((np.where(present, stay, cycle) - spent).min())
        return Presence(visits, present, (step + steps_left) * STEP_FRAMES)

    def sending(self, frames: Array) -> Array:
        """Bool [frame, user]: whether a user that is present has something to send."""
        if self._scenario.activity == 1:
            return np.ones((len(frames), len(self._users)), bool)
        bursts = (frames[:, None] + self._burst_start) // self._scenario.burst_frames
        keys = self._draws.keys(Purpose.BURST, self._users, bursts)
        return uniform(keys.ravel(), 1).reshape(keys.shape) < self._scenario.activity

    def _steps(self, seconds: float) -> int:
        return max(round(min(seconds / self._step_seconds, 2**40)), 1) if seconds else 0
