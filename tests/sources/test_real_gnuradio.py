"""Debian's GNU Radio at the other end of the sockets."""

import contextlib
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from formats.peers import until
from formats.streams import AIR, running

from rxpipe import Setup, Span
from rxpipe.blocks.messages import Estimates
from rxpipe.blocks.sinks.estimates_gnuradio import EstimatesGnuRadio
from support.radios import SYSTEM_PYTHON, free_port, gnuradio_environment, need_gnuradio
from support.runs import ROOT, estimates, generate, run

CONFORM = ROOT.parent / "shared/conformance/conform.py"
SIZES = {"radios": 2, "antennas": 2, "users": 2, "subcarriers": 24}
SMALL = [f"air.{key}={value}" for key, value in SIZES.items()]
FRAMES, RATE = 60, 24 * 14000
SCHEMES = {"push": "gnuradio+pull", "pub": "gnuradio+sub", "rep": "srsran"}


class Player:
    def __init__(self, process):
        self._process = process

    @contextlib.contextmanager
    def job(self, **job):
        print(json.dumps(job, default=str), file=self._process.stdin, flush=True)
        try:
            yield lambda: json.loads(self._process.stdout.readline())
        finally:
            print(file=self._process.stdin, flush=True)
            while self._process.stdout.readline() not in ("null\n", ""):
                pass

    def decoded(self, recording, output, *assignments, **job):
        with self.job(path=f"{recording}.sigmf-data", channels=4, **job) as answer:
            inputs = [f"{SCHEMES[job['sink']]}://127.0.0.1:{port}" for port in answer()]
            return run("gevd", *SMALL, *assignments, source=inputs, output=output, frames=FRAMES)


@contextlib.contextmanager
def started(*command, home, **options):
    with subprocess.Popen([SYSTEM_PYTHON, *map(str, command)], env=gnuradio_environment(home), **options) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def player(tmp_path_factory):
    need_gnuradio()
    script, home = ROOT / "tests/support/gnuradio_player.py", tmp_path_factory.mktemp("home")
    with started(script, home=home, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield Player(process)


def recorded(folder, datatype):
    """A recording, with the estimates from its file beside it as NAME-out."""
    path = folder / datatype
    if CONFORM.exists():
        options = [f"--{key}={value}" for key, value in (SIZES | {"frames": FRAMES}).items()]
        subprocess.run([sys.executable, CONFORM, "make", path, f"--datatype={datatype}_le", *options], check=True)
    else:
        generate(path, *SMALL, f"traffic.sample_type={datatype}", frames=FRAMES)
    assert run(source=f"{path}.sigmf-meta", output=f"{path}-out")["blocks"]["delivered"] == 2 * FRAMES
    return path


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    need_gnuradio()
    return recorded(tmp_path_factory.mktemp("recording"), "cf32")


def assert_same(output, recording):
    np.testing.assert_array_equal(estimates(output), estimates(f"{recording}-out"))


@pytest.mark.parametrize("tags", [False, True])
@pytest.mark.parametrize("sink", SCHEMES)
def test_each_sink_gives_the_output_of_the_file(player, recording, tmp_path, sink, tags):
    options = ["source.hold_back=true"] * (sink == "pub")
    player.decoded(recording, tmp_path / "out", *options, sink=sink, tags=tags, rate=RATE)
    assert_same(tmp_path / "out", recording)


@pytest.mark.parametrize(
    ("job", "options"),
    [
        ({"sink": "push", "tags": False, "inputs": 2}, []),
        ({"sink": "rep", "tags": False, "inputs": 4}, []),
        ({"sink": "push", "tags": True, "interleave": True, "rate": RATE}, []),
        ({"sink": "push", "tags": False, "interleave": True}, []),
        ({"sink": "pub", "tags": True, "inputs": 2, "key": "iq"}, ["source.key=iq", "source.hold_back=true"]),
    ],
    ids=["radios", "antennas", "interleaved with tags", "interleaved", "keys"],
)
def test_other_layouts_give_it_too(player, recording, tmp_path, job, options):
    player.decoded(recording, tmp_path / "out", *options, **job)
    assert_same(tmp_path / "out", recording)


def test_16_bit_items_give_it_too(player, tmp_path):
    recording = recorded(tmp_path, "ci16")
    player.decoded(recording, tmp_path / "out", "source.datatype=ci16", sink="push", tags=True, short=True)
    assert_same(tmp_path / "out", recording)


def test_a_live_subscription_delivers_every_block(player, recording, tmp_path):
    """In real time the newest statistics serve, so the estimates are close but not equal."""
    summary = player.decoded(recording, tmp_path / "out", "run.max_delay=60", sink="pub", tags=True, key="iq")
    assert summary["blocks"] == {"delivered": 2 * FRAMES, "degraded": 0, "dropped": 0}
    live, from_file = estimates(tmp_path / "out"), estimates(f"{recording}-out")
    assert np.median(abs(live - from_file)) < 0.5 * np.median(abs(from_file))


def test_a_radio_that_starts_later_is_aligned_by_its_time(player, recording, tmp_path):
    summary = player.decoded(recording, tmp_path / "out", sink="push", tags=True, inputs=2, rate=RATE, late=100)
    assert (summary["blocks"]["dropped"], summary["absent_by_radio"]) == (0, [0, 2])
    shutil.copy(f"{recording}.sigmf-meta", tmp_path / "rest.sigmf-meta")
    samples = np.fromfile(f"{recording}.sigmf-data", np.complex64).reshape(-1, 4)
    samples[: 24 * 14, 2:] = 0
    samples.tofile(tmp_path / "rest.sigmf-data")
    run(source=tmp_path / "rest.sigmf-meta", output=tmp_path / "rest-out")
    assert_same(tmp_path / "out", tmp_path / "rest")


@pytest.mark.parametrize("tags", [False, True])
def test_its_source_reads_our_output_and_sees_a_gap(player, tmp_path, tags):
    port, items = free_port(), AIR.frame_blocks * AIR.data_samples
    symbols = np.arange(9 * items * AIR.users, dtype=np.complex64).reshape(9, AIR.frame_blocks, -1, AIR.users) * 1j
    variance = np.ones((9, AIR.frame_blocks, AIR.users), np.float32)
    with player.job(port=port, users=AIR.users, tags=tags, items=4 * items, path=tmp_path / "got") as answer:
        with running(EstimatesGnuRadio(address=f"gnuradio+push://127.0.0.1:{port}", tags=tags), Setup(AIR)) as sink:
            for first, count in (1, 2), (3, 1), (7, 1):
                sink.process(Estimates(Span(0, 9), symbols, variance).during(Span(first, count)))
        found = {(item / items, key): value for item, key, value in answer()}
    np.testing.assert_array_equal(np.fromfile(tmp_path / "got", np.complex64), symbols[[1, 2, 3, 7]].ravel())
    expected = {(place, "block"): 2 * frame for place, frame in enumerate([1, 2, 3, 7])} | {(3, "gap"): 6}
    for place, frame in (0, 1), (3, 7):
        expected |= {(place, "rx_time"): [0, frame * AIR.frame_seconds], (place, "rx_rate"): items / AIR.frame_seconds}
    assert found == (expected if tags else {})


def test_the_companion_example_gets_the_estimates_back(recording, tmp_path):
    with started("/usr/bin/grcc", "-o", tmp_path, ROOT / "examples/through_rxpipe.grc", home=tmp_path) as compiler:
        assert compiler.wait() == 0
    there, back, saved = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}", tmp_path / "got.sigmf-data"
    options = [f"--recording={recording}.sigmf-data", f"--estimates={saved}", "--channels=4", "--users=2"]
    options += [f"--to-rxpipe=tcp://{there}", f"--from-rxpipe=tcp://{back}"]
    with started(tmp_path / "through_rxpipe.py", *options, home=tmp_path):
        run("gevd", *SMALL, source=f"gnuradio+pull://{there}", output=f"gnuradio+push://{back}", frames=FRAMES)
        until(lambda: saved.stat().st_size >= estimates(f"{recording}-out").nbytes)
    assert_same(tmp_path / "got", recording)
