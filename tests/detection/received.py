"""What gevd makes of the generator's stream, beside what was sent."""

import numpy as np

from reference.simulated import by_block, generate
from rxpipe import Air
from support.runs import estimates, run

FRAMES, WARMUP_BLOCKS = 200, 1000


def received(folder, modulation, snr_db):
    """Estimates, variances and the labels sent, after the warm-up."""
    output = folder / "out"
    sent = by_block(generate(Air(modulation=modulation), FRAMES, snr_db=snr_db)[1], "sent")
    run("gevd", f"air.modulation={modulation}", f"traffic.snr_db={snr_db}", frames=FRAMES, output=output)
    symbols = estimates(output).reshape(sent.shape)
    variance = np.fromfile(f"{output}.variance.f32", "<f4").reshape(len(sent), -1)
    (folder / "out.sigmf-data").unlink()
    return symbols[WARMUP_BLOCKS:], variance[WARMUP_BLOCKS:], sent[WARMUP_BLOCKS:]
