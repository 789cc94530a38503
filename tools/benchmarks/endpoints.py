"""The widest band that `gevd` sustains in real time from a socket to a socket, and from a file to a file.

Samples have 16 bits. The sender and the consumer run on this machine too, and take their share of it.
"""

import contextlib
import socket
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

import zmq
from common import RXPIPE, rxpipe, sets

from rxpipe import Air
from rxpipe.profiling.trials import Trials, kept_up, widest
from rxpipe.runtime.endpoints import configured, use_input, use_output
from rxpipe.runtime.planner import make_plan

FRAMES, POOL_FRAMES = 3000, 256
WIDTH = Air().block_subcarriers


def air_of(blocks: int) -> list[str]:
    return [f"air.subcarriers={blocks * WIDTH}", f"air.period_frames={POOL_FRAMES}"]


def sender_options(blocks: int) -> list[str]:
    return sets(*air_of(blocks), "source.block=replay", "traffic.sample_type=ci16")


def keeps_up(blocks: int, source: str, output: str) -> bool:
    flowgraph = configured("gevd", air_of(blocks))
    use_input(flowgraph, [source])
    use_output(flowgraph, output, "estimates", force=True)
    plan = make_plan(flowgraph, realtime=True, frames=FRAMES)
    return kept_up(Trials().run("", plan, lambda outcome: bool(outcome.dropped)))


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@contextlib.contextmanager
def consumer(address: str) -> Iterator[None]:
    done = threading.Event()

    def drain() -> None:
        with zmq.Context() as context, context.socket(zmq.PULL) as pull:
            pull.reconnect_ivl = 1
            pull.connect(address)
            while not done.is_set():
                if pull.poll(50):
                    pull.recv_multipart(copy=False)

    thread = threading.Thread(target=drain)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def over_sockets(blocks: int) -> bool:
    source, output = free_address(), free_address()
    command = [RXPIPE, "generate", "gevd", "--output", source, "--realtime", "--frames", "1000000"]
    with subprocess.Popen(
        [*command, *sender_options(blocks)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as sender:
        try:
            with consumer(output):
                return any(keeps_up(blocks, source, output) for _ in range(2))
        finally:
            sender.terminate()


def over_files(blocks: int) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        rxpipe("generate", "gevd", "--output", f"{folder}/in", "--frames", FRAMES, *sender_options(blocks))
        Path(folder, "in.truth").unlink()
        subprocess.run(["sync", f"{folder}/in.sigmf-data"], check=True)
        return any(keeps_up(blocks, f"{folder}/in", f"{folder}/out{attempt}") for attempt in range(2))


def main() -> None:
    for name, sustains, guess in ("Socket to socket", over_sockets, 30), ("File to file", over_files, 60):
        print(f"{name}: {widest(sustains, guess, 1, 200) * WIDTH} subcarriers", flush=True)


if __name__ == "__main__":
    main()
