"""Plays users' waveforms through GNU Radio's channel models into a file. It runs in GNU Radio's own Python.

Its argument is JSON, as `over_the_air.py` beside it makes.
"""

import json
import sys

from gnuradio import blocks, channels, gr

SIZE = gr.sizeof_gr_complex


def main(plan):
    top = gr.top_block()
    mixer = blocks.multiply_matrix_cc([[complex(*gain) for gain in row] for row in plan["gains"]])
    for number, user in enumerate(plan["users"]):
        model = channels.channel_model(0, user["carrier"], 1, [0] * user["delay"] + [1], 0)
        top.connect(blocks.file_source(SIZE, user["file"], True), model, (mixer, number))
    together = blocks.streams_to_vector(SIZE, len(plan["antennas"]))
    for number, antenna in enumerate(plan["antennas"]):
        taps = [0] * antenna["delay"] + [1]
        model = channels.channel_model(plan["noise"], antenna["carrier"], antenna["clock"], taps, number + 1)
        top.connect((mixer, number), blocks.delay(SIZE, plan["start"]), model, (together, number))
    item = SIZE * len(plan["antennas"])
    top.connect(together, blocks.head(item, plan["samples"]), blocks.file_sink(item, plan["output"]))
    top.run()


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
