import gc
import itertools
import multiprocessing
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import rxpipe
from reference.simulated import generate
from rxpipe import Air, Block, Receiver, RunError, Span, UsageError, make_block
from rxpipe.blocks.messages import Estimates, Frames, Slots
from rxpipe.runtime.registry import installed_blocks
from support import runs

AIR = Air(radios=2, antennas=3, users=2, subcarriers=24)
KEYS = {f"air.{key}": getattr(AIR, key) for key in ("radios", "antennas", "users", "subcarriers")}
FRAMES = 20


@pytest.fixture(scope="module")
def samples():
    return generate(AIR, 24)[0][:FRAMES]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    output = tmp_path_factory.mktemp("api") / "out"
    runs.run("gevd", *(f"{key}={value}" for key, value in KEYS.items()), frames=FRAMES, output=output)
    return runs.estimates(output).reshape(2 * FRAMES, AIR.data_samples, 2)


def reusing_a_buffer(samples):
    buffer = np.empty_like(samples[0, 0])
    for slot in samples.reshape(-1, *buffer.shape):
        buffer[:] = slot
        yield buffer


FORMS = {
    "the generator": lambda samples: None,
    "frames": lambda samples: samples,
    "slots in double precision": lambda samples: np.asfortranarray(samples.reshape(-1, 24, 6), complex),
    "a list of frames": list,
    "one buffer": reusing_a_buffer,
    "messages": lambda samples: (Slots(Span(14 * n, 14), frame) for n, frame in enumerate(samples)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_source_gives_what_the_command_gives(form, samples, expected):
    run = Receiver("gevd", KEYS).run(FORMS[form](samples), frames=FRAMES)
    found = run.collect()
    np.testing.assert_array_equal(found.symbols, expected)
    assert found.blocks.tolist() == list(range(40)) and found.radios.all() and found.variance.shape == (40, 2)
    assert run.summary["blocks"]["delivered"] == 40 and ("ser" in run.summary) == (form == "the generator")


def test_files_integers_and_the_time_domain(tmp_path):
    keys = KEYS | {"air.fft_size": np.int64(32), "air.cyclic_prefix": 4}
    runs.generate(tmp_path / "iq", *(f"{k}={v}" for k, v in keys.items()), "traffic.sample_type=ci16", frames=FRAMES)
    from_file = Receiver("gevd").run(tmp_path / "iq.sigmf-meta").collect()
    in_time = np.fromfile(tmp_path / "iq.sigmf-data", np.int16).reshape(-1, 6, 2)
    for source in in_time, np.array_split(in_time, 37):
        np.testing.assert_array_equal(Receiver("gevd", keys).run(source).collect().symbols, from_file.symbols)
    assert len(from_file.blocks) == 40


def test_gaps_and_the_frame_limit(samples):
    messages = [Slots(Span(14 * n, 14), samples[n]) for n in (3, 4, 7)]
    run = Receiver("gevd", KEYS).run(messages)
    assert run.collect().blocks.tolist() == [6, 7, 8, 9, 14, 15] and run.summary["dropped_by_cause"] == {"gap": 4}
    assert len(Receiver("gevd", KEYS).run(itertools.cycle(samples), frames=45).collect().blocks) == 90
    assert Receiver("gevd", KEYS).run([]).collect().symbols.shape == (0, AIR.data_samples, 2)


def test_slots_carry_an_assignment_as_the_manual_lists_it(samples):
    receiver = Receiver("subspace", KEYS | {"air.pilot_length": 2, "air.block_slots": 14, "air.block_subcarriers": 12})
    slots = Slots(Span(0, 14), samples[0], assignment=[[0, 1, 0, 1], []])
    assert np.isinf(receiver.run([slots]).collect().variance).tolist() == [[False, True]] * 2
    with pytest.raises(UsageError, match="must say who sends which pilot"):
        receiver.run(samples).collect()


@pytest.mark.parametrize("ending", ["with", "close", "letting go"])
def test_an_endless_run_ends_and_leaves_the_process_as_it_was(ending, samples):
    before = set(threading.enumerate()), sys.getswitchinterval()
    first, second = (Receiver("gevd", KEYS).run(itertools.cycle(samples)) for _ in range(2))
    assert next(first).blocks[0] == next(second).blocks[0] == 0
    if ending == "with":
        with first, second:
            pass
    elif ending == "close":
        first.close(), second.close()
        assert first.summary["blocks"]["delivered"] > 0 and list(first) == []
    del first, second
    assert (set(threading.enumerate()), sys.getswitchinterval()) == before and gc.get_freeze_count() == 0


def test_a_run_closes_although_its_iterator_hangs(samples, caplog):
    release = threading.Event()

    def hanging():
        yield samples
        release.wait()

    with Receiver("gevd", KEYS | {"run.stuck_seconds": 0.1}).run(hanging()) as run:
        next(run)
        time.sleep(0.5)
    release.set()
    assert "stuck" not in caplog.text
    with pytest.raises(RunError, match="no summary"):
        _ = run.summary


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: Receiver("gvd"), "Did you mean 'gevd'"),
        (lambda: Receiver(7), "a list of lines"),
        (lambda: Receiver("gevd", {"users": 4}), "Write TABLE.KEY"),
        (lambda: Receiver("gevd", {"air.user": 4}).run(), "Did you mean 'users'"),
        (lambda: Receiver("gevd", blocks={"combinr": Block}), "Did you mean 'combiner'"),
        (lambda: Receiver("gevd", blocks={"combiner": Block()}), "a subclass of Block"),
        (lambda: Receiver("gevd").run(np.zeros((14, 32, 120), complex)), r"needs \(…, 120, 32\)"),
        (lambda: Receiver("gevd").run(np.zeros((14, 120, 32))), "Give complex ones"),
        (lambda: Receiver("gevd").run([np.zeros(3, complex)]).collect(), r"the shape \(3,\)"),
        (lambda: Receiver("gevd").run(5), "of type int"),
        (lambda: Receiver("gevd").run(frames=0), "above 0"),
        (lambda: Receiver("oracle-channels").run(np.zeros((14, 120, 32), complex)), "Frames or Truth"),
        (lambda: make_block("despred"), "Did you mean 'despread'"),
        (lambda: Block()(), "has not been started"),
    ],
)
def test_mistakes_are_named(attempt, words):
    with pytest.raises(UsageError, match=words):
        attempt()


def test_a_failure_names_the_line_of_the_iterator(samples):
    def broken():
        yield samples
        raise OSError("the radio is gone")

    line = broken.__code__.co_firstlineno + 2
    with pytest.raises(RunError, match=rf"the radio is gone \(.*test_python_api.py, line {line}\)"):
        Receiver("gevd", KEYS).run(broken()).collect()


NOTEBOOK = """
import numpy as np, rxpipe
from rxpipe.blocks.messages import Estimates

class Halve(rxpipe.Block):
    inputs = outputs = {"estimates": Estimates}
    worker = "own"
    def save_state(self):
        return {"nothing": 0}
    def process(self, estimates):
        return Estimates(estimates.span, estimates.symbols / 2, estimates.variance)

lines = ["source -> distributed-time -> matched-filter -> halve -> sink"]
keys = {"air.training": "gst", "run.placement": "processes", "run.save_state": "state"}
halved = rxpipe.Receiver(lines, keys, {"halve": Halve}).run(frames=8).collect().symbols
assert np.array_equal(2 * halved, rxpipe.Receiver("gst-paper").run(frames=8).collect().symbols)
left_open = rxpipe.Receiver("gst-paper").run(frames=10**9)
print(len(next(left_open).blocks))
"""


def test_a_class_with_no_file_runs_beside_processes_and_an_open_run_lets_python_exit(tmp_path):
    done = subprocess.run([sys.executable, "-c", NOTEBOOK], capture_output=True, text=True, timeout=200, cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (0, "80\n", "")


def test_a_receiver_runs_in_a_spawned_process(samples, expected):
    program = "receiver.run(samples).collect().symbols"
    names = {"receiver": Receiver("gevd", KEYS | {"run.placement": "processes"}), "samples": samples}
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply(eval, (program, names)), expected)


def test_blocks_are_called_alone(samples, expected):
    block = {name: make_block(name, AIR) for name in ("despread", "sampler", "clusters", "covariance", "gevd")}
    frames = Frames(Span(0, 1), samples[:1])
    (pilots,) = (message,) = block.pop("despread")(frames)
    for each in *block.values(), make_block("mmse-filters", AIR):
        message = each(message)[0]
    (channels,) = make_block("estimator", AIR)(pilots, filters=message)
    estimates = make_block("combiner", AIR)(channels, frames)[0]
    np.testing.assert_array_equal(estimates.symbols[0], expected[:2])
    assert isinstance(estimates, Estimates) and make_block("demapper", AIR, hard=True)(estimates)[0].values.max() == 1


def test_the_public_names_are_those_in_the_manual():
    manual = (runs.ROOT / "docs/blocks.md").read_text().split("## The public surface")[1].split("##")[0]
    assert all(f"`{name}`" in manual and getattr(rxpipe, name) for name in rxpipe.__all__)
    assert "memory" not in installed_blocks()
