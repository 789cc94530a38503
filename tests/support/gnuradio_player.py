"""Runs under the system's Python: real GNU Radio flowgraphs, one for each line of JSON on standard input.

It answers each job with the ports that it has bound, and ends the job at the next line.
"""

import contextlib
import json
import select
import socket
import struct
import sys
import time
from pathlib import Path

import numpy as np
import pmt
from gnuradio import blocks, gr, zeromq

ANY_PORT = "tcp://127.0.0.1:0"
SUB_HANDSHAKE_BYTES = 91
TCP_BYTES_RECEIVED = slice(128, 136)  # in Linux's tcp_info


def tag(key, value):
    return gr.python_to_tag({"offset": 0, "key": pmt.intern(key), "value": value, "srcid": pmt.PMT_F})


def subscribed(port):
    """A PUB sink drops what it sends before it has read a subscription, and does not tell when it has."""
    for descriptor in [int(path.name) for path in Path("/proc/self/fd").iterdir() if path.is_socket()]:
        with contextlib.suppress(OSError), socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as peer:
            (received,) = struct.unpack("Q", peer.getsockopt(socket.SOL_TCP, socket.TCP_INFO, 160)[TCP_BYTES_RECEIVED])
            if peer.getsockname()[1] == port and received > SUB_HANDSHAKE_BYTES:
                return not select.select([peer], [], [], 0)[0]
    return False


def play(top, path, channels, sink, tags, inputs=1, short=False, interleave=False, key="", rate=None, late=0):
    """With a rate, the streams have rx_time, and each starts `late` samples after the one before."""
    recorded = np.fromfile(path, np.int32 if short else np.complex64).reshape(-1, inputs, channels // inputs)
    size, width, ports = recorded.itemsize, channels // inputs, []
    for number in range(inputs):
        marks = []
        if rate:
            time_tag = pmt.make_tuple(pmt.from_uint64(1_800_000_000), pmt.from_double(0.25 + number * late / rate))
            marks = [tag("rx_time", time_tag), tag("rx_rate", pmt.from_double(rate))]
        join = blocks.interleave(size) if interleave else blocks.streams_to_vector(size, width)
        for antenna in range(width):
            source = blocks.vector_source_i if short else blocks.vector_source_c
            top.connect(source(recorded[number * late :, number, antenna].tolist(), False, 1, marks), (join, antenna))
        common = size, 1 if interleave else width, ANY_PORT, 10, tags, -1
        block = zeromq.pub_sink(*common, key, False) if sink == "pub" else getattr(zeromq, f"{sink}_sink")(*common)
        top.connect(join, block)
        ports.append(int(block.last_endpoint().rstrip("\0").rpartition(":")[2]))
    print(json.dumps(ports), flush=True)
    while sink == "pub" and not all(map(subscribed, ports)) and not select.select([sys.stdin], [], [], 0.02)[0]:
        pass
    top.start()


def listen(top, port, users, tags, items, path):
    """Answers with the tags once it has the items."""
    sink = blocks.vector_sink_c(users)
    source = zeromq.pull_source(gr.sizeof_gr_complex, users, f"tcp://127.0.0.1:{port}", 10, tags, -1)
    top.connect(source, sink)
    top.start()
    deadline = time.monotonic() + 120
    while sink.nitems_read(0) < items and time.monotonic() < deadline:
        time.sleep(0.02)
    np.array(sink.data(), np.complex64).tofile(path)
    print(json.dumps([[t.offset, str(t.key), pmt.to_python(t.value)] for t in sink.tags()]), flush=True)


def main():
    while line := sys.stdin.readline():
        job, top = json.loads(line), gr.top_block()
        (listen if "port" in job else play)(top, **job)
        sys.stdin.readline()
        top.stop()
        top.wait()
        print("null", flush=True)


if __name__ == "__main__":
    main()
