"""Who decodes whom at cooperation level 1."""

import numpy as np

from rxpipe import Block

from ..messages import LocalPowers, Selection


class StrongestRadio(Block):
    """Gives each user to the radio that hears it best."""

    inputs = {"powers": LocalPowers}
    outputs = {"selection": Selection}
    gathers = ("powers",)

    def process(self, powers: tuple[LocalPowers, ...]) -> Selection:
        return Selection(powers[0].span, np.argmax([radio.powers for radio in powers], axis=0))
