"""Table I of Götsch et al.'s paper on subspace-based pilot decontamination.

The paper gives neither carrier nor heights, so its path loss can only be neared, and the power is checked from the
paper's own loss. Exits with 1 if a distance or power is off by 0.01, or a loss by 0.4 dB.
"""

import sys

from rxpipe.blocks.simulation.scenario import Scenario
from rxpipe.blocks.simulation.urban import SIDE_M, calibration, power_for

# For radios and antennas: the distance in m, the path loss in dB and the power in dBm.
PAPER = {
    (10, 64): (356.825, 140.849, 18.7872),
    (20, 32): (252.313, 135.334, 16.282),
    (40, 16): (178.412, 129.728, 13.687),
}
TOLERANCES = 0.01, 0.4, 0.01


def main() -> int:
    missed = False
    print(" L   M   distance (paper)     loss (paper)         power at its loss (paper)   power at our loss")
    for (radios, antennas), printed in PAPER.items():
        distance, loss, power = calibration(SIDE_M, radios, antennas, Scenario.carrier_ghz)
        ours = distance, loss, power_for(printed[1], antennas)
        cells = (f"{value:.3f} ({theirs:.3f})".ljust(21) for value, theirs in zip(ours, printed, strict=True))
        print(f"{radios}  {antennas}   {''.join(cells)}       {power:.3f}")
        missed |= any(abs(a - b) > most for a, b, most in zip(ours, printed, TOLERANCES, strict=True))
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
