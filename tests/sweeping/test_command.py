"""`rxpipe sweep` as a user runs it."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from support.runs import ROOT, RXPIPE, command, run, summary_of, with_toy

SHORT = "--frames", 24, "--draws", 2
SNR = "--vary", "traffic.snr_db=0,10"


def test_each_draw_is_what_run_gives_for_any_number_of_jobs():
    one, three = (summary_of("sweep", "gevd", "oracle-channels", *SNR, *SHORT, "--jobs", jobs) for jobs in (1, 3))
    assert one == three
    assert (one["version"], one["key"], one["unequal_keys"], len(one["points"])) == (1, "traffic.snr_db", [], 4)
    for point in one["points"]:
        snr = f"traffic.snr_db={point['value']}"
        alone = [run(point["flowgraph"], snr, f"traffic.seed={seed}", frames=24) for seed in (1, 2)]
        for metric in "ser", "sum_rate", "nmse_db":
            assert point[metric]["draws"] == [summary[metric] for summary in alone]


def test_files_are_written_and_replaced_only_by_force(tmp_path):
    table, plot = tmp_path / "a.csv", tmp_path / "a.png"
    arguments = "sweep", "gevd", "--vary", "clusters.serving=all,3", *SHORT, "--csv", table, "--plot", plot
    plot.write_text("mine")
    refused = command(*arguments)
    assert (refused.returncode, plot.read_text(), table.exists()) == (2, "mine", False)
    assert "--force" in refused.stderr
    done = command(*arguments, "--force", "--metric", "sum_rate")
    assert done.returncode == 0, done.stderr
    assert "2 draws of 24 frames" in done.stdout
    assert len(table.read_text().splitlines()) == 3
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--vary", "air.users=4,0"), "gevd at air.users=0: air.users is 0"),
        (("--vary", "traffic.snr=1,2"), "Did you mean 'snr_db'"),
        (("--vary", "gvd.sweeps=1,2"), "No flowgraph has a table or connected block 'gvd'. Did you mean 'gevd'"),
        ((*SNR, "--set", "gvd.sweeps=1"), "No flowgraph has"),
        ((*SNR, "--set", "traffic.snr_db=1"), "Both --vary and --set"),
        ((*SNR, "--set", f"traffic.seed={2**64 - 2}"), "must be at most"),
        ((*SNR, "--vary", "air.users=2,4"), "one key"),
        (("--vary", "traffic.seconds=1,2", "--frames", 5), "Leave --frames out"),
        (("gevd", *SNR), "given twice"),
        ((*SNR, "--plot", "a.gif"), ".png, .svg, .pdf"),
        ((*SNR, "--plot", "a.png", "--csv", "a.png"), "same file"),
        ((*SNR, "--csv", "missing/a.csv"), "folder missing"),
        (("own.toml", *SNR, "--csv", "own.toml", "--force"), "is an input"),
        ((*SNR, "--metric", "ber"), "sum_rate"),
    ],
)
def test_bad_input_exits_with_2_and_its_cause(arguments, cause, tmp_path):
    (tmp_path / "own.toml").write_text((ROOT / "flowgraphs/gevd.toml").read_text())
    done = command("sweep", "gevd", *arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("toy", "vary", "message"),
    [
        ("Fails", "toy.when=never,process", "toy at toy.when=process, traffic.seed=1: Block 'toy' failed"),
        ("Dies", "air.users=4", "toy at air.users=4, traffic.seed=1: Its process was killed by signal 9"),
    ],
)
def test_a_failing_run_is_named(toy, vary, message, tmp_path):
    done = command("sweep", with_toy(tmp_path, toy), "--vary", vary, "--frames", 24, "--draws", 1)
    assert (done.returncode, done.stdout) == (1, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_one_process_prepares_every_point_before_the_others_start(tmp_path):
    (tmp_path / "notes.py").write_text(
        "import os\nfrom rxpipe import Block\nfrom rxpipe.blocks.messages import Estimates\n"
        "class Notes(Block):\n"
        "    inputs = outputs = {'estimates': Estimates}\n"
        "    def prepare(self): os.write(1, f'prepared by {os.getpid()}\\n'.encode())\n"
        "    def process(self, estimates): return estimates\n"
    )
    block = "--set", "toy.block=notes.py:Notes"
    done = command("sweep", with_toy(tmp_path, "Relay"), *SNR, *SHORT, *block, "--jobs", 2)
    first, second, *rest = (line for line in done.stderr.splitlines() if line.startswith("prepared"))
    assert first == second
    assert (len(rest), len(set(rest))) == (4, 2)
    assert "prepared" not in done.stdout


def test_matplotlib_is_not_imported_with_the_command():
    code = "import sys, rxpipe.cli.main; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def processes_that_name(folder):
    def names_it(path):
        try:
            return os.fsencode(folder) in path.read_bytes()
        except OSError:
            return False

    return [path for path in Path("/proc").glob("[0-9]*/cmdline") if names_it(path)]


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="finds processes in /proc")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_nothing_behind_though_a_block_is_stuck(number, tmp_path):
    (temporary := tmp_path / "tmp").mkdir()
    stuck = "--set", f"toy.path={tmp_path / 'pid'}", "--set", "toy.stick=true"
    arguments = "sweep", with_toy(tmp_path, "Announces"), "--vary", "air.users=4", "--draws", 1, *stuck
    environment = os.environ | {"TMPDIR": str(temporary)}
    with subprocess.Popen([RXPIPE, *map(str, arguments)], env=environment, stderr=subprocess.PIPE) as process:
        try:
            wait_until((tmp_path / "pid").exists)
            assert processes_that_name(temporary)
            process.send_signal(number)
            _, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == (-number if number == signal.SIGKILL else 130)
    assert b"Traceback" not in err
    assert not processes_that_name(temporary)
    assert not list(temporary.iterdir())
