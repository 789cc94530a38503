"""The receiver for a stated waveform."""

from typing import Any

import numpy as np

from rxpipe import Air, Block, UsageError, setting

from ..estimation.smooth_fit import SmoothFit
from ..messages import Bursts, Estimates
from ..stated import Layout, require_stated
from .burst_passes import Burst

_MOST_UNKNOWNS = 4096
_LEAST_SEPARATION = 0.6  # of what a user's training would show of its channel if it were alone


class BurstDetector(Block):
    """Estimates channels, phases and noise from a frame's known samples, and then again from its decisions."""

    passes: int = setting(4, "Fits to the decisions. With 0, channels come from the preamble alone.", least=0, most=32)
    folds: int = setting(
        4, "Groups of slots, each decoded by a fit to the others. 1 fits all at once, which flatters.", least=1, most=64
    )

    inputs = {"bursts": Bursts}
    outputs = {"estimates": Estimates}

    def check(self, air: Air) -> None:
        require_stated(air)
        layout = Layout(air)
        if (unknowns := air.users * layout.guard * air.subcarriers // layout.size) > _MOST_UNKNOWNS:
            raise UsageError(
                f"It would fit {unknowns:,} paths at each antenna; the limit is {_MOST_UNKNOWNS:,}. Lower air.users."
            )
        known = layout.known[: layout.slots[0]]
        gram = np.einsum("sku,skv->kuv", known.conj(), known)
        fit, nothing = SmoothFit(layout.bins, layout.size, layout.guard), np.zeros((air.subcarriers, air.users, 1))
        ratio = np.einsum("kuu->u", gram).real / air.subcarriers * 1e-2
        shown, alone = (fit(each, nothing, ratio).parameters for each in (gram, gram * np.eye(air.users)))
        for user in np.flatnonzero(shown < _LEAST_SEPARATION * alone):
            raise UsageError(
                f"The preamble does not tell user {user} from the others. In air.known_symbols, let the users send "
                "in turn, on different bins, or with different signs in further symbols."
            )

    def prepare(self) -> None:
        self._layout = layout = Layout(self.air)
        self._fit = SmoothFit(layout.bins, layout.size, layout.guard)
        self._drift, self._heard = np.zeros(self.air.users), np.zeros(self.air.users, int)

    def process(self, bursts: Bursts) -> Estimates:
        symbols, variance = [], []
        for values in bursts.values:
            burst = Burst(self.air, self._layout, self._fit, values)
            for _ in range(self.passes):
                burst.refine(self.folds)
            symbols.append(burst.symbols())
            variance.append(burst.variances())
            self._drift += burst.drift()
            self._heard += burst.heard
        return Estimates(bursts.span, np.array(symbols, np.complex64), np.array(variance, np.float32))

    def report(self) -> dict[str, Any]:
        hertz = self._drift * self.air.stream_rate / (2 * np.pi)
        return {"user_offset_hz": [each / n if n else None for each, n in zip(hertz, self._heard, strict=True)]}
