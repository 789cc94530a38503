"""Ray, only ever inside network namespaces that have no route out."""

import json
import time

import numpy as np
import pytest

from rxpipe import UsageError
from support.hosts import Hosts
from support.runs import RXPIPE, estimates, run

KEYS = "air.radios=6", "air.users=3", "air.subcarriers=24", "air.slot_rate=1400", "air.modulation=qpsk"
SETS = [word for key in KEYS for word in ("--set", key)]


def summary_on(hosts, *arguments):
    return json.loads(hosts.rxpipe(*arguments, "--cluster", hosts.head, "--json"))


def test_three_nodes(tmp_path):
    """One test, since starting the nodes takes longer than all that they do."""
    with Hosts(3) as hosts:
        hosts.start_ray()
        check_the_same_output(hosts, tmp_path, "ducerc")
        check_the_same_output(hosts, tmp_path, "gevd", "air.subcarriers=36", "run.bands=3")
        check_a_sweep(hosts)
        check_a_profile(hosts)
        check_a_killed_node(hosts, tmp_path)
        assert hosts.reached() <= {*hosts.addresses, "127.0.0.1", "localhost"}


def check_the_same_output(hosts, folder, name, *keys):
    alone, spread = folder / f"{name}-alone", folder / f"{name}-spread"
    expected = run(name, *KEYS, *keys, frames=80, output=alone)
    more = [word for key in keys for word in ("--set", key)]
    found = summary_on(hosts, "run", name, *SETS, *more, "--frames", 80, "--output", spread)
    assert sorted(actor["host"] for actor in found["actors"]) == hosts.addresses
    np.testing.assert_array_equal(estimates(spread), estimates(alone))
    assert [found.get(key) for key in ("sum_rate", "fronthaul")] == [expected.get(k) for k in ("sum_rate", "fronthaul")]


def check_a_sweep(hosts):
    sweep = "sweep", "lsfd", *SETS, "--vary", "traffic.snr_db=0,10", "--frames", 16, "--json"
    spread, here = (json.loads(hosts.rxpipe(*sweep, *where)) for where in (("--cluster", hosts.head), ("--jobs", 1)))
    rates = [[row["sum_rate"] for row in each["points"]] for each in (spread, here)]
    assert rates[0] == rates[1] and len(rates[0]) == 2


def check_a_profile(hosts):
    found = summary_on(hosts, "profile", "lsfd", *SETS, "--realtime", "--seconds", 0.5, "--no-search")
    assert sorted(actor["host"] for actor in found["actors"]) == hosts.addresses
    assert [block["cpu_us_per_block"] > 0 for block in found["per_block"] if "×6" in block["name"]] == [True] * 4


def check_a_killed_node(hosts, folder):
    output = folder / "live"
    live = "--realtime", "--frames", 2000, "--set", "run.max_delay=2", "--output", output, "--json"
    process = hosts.start(0, RXPIPE, "run", "ducerc", *SETS, *live, "--cluster", hosts.head)
    data, deadline = folder / "live.sigmf-data", time.monotonic() + 200
    while not (data.exists() and data.stat().st_size > 100 * 2 * 164 * 3 * 8):
        assert process.poll() is None and time.monotonic() < deadline, process.communicate()[1]
        time.sleep(0.05)
    hosts.kill(2)
    printed, errors = process.communicate(timeout=200)
    assert process.returncode == 0, errors
    summary, radios = json.loads(printed), np.fromfile(f"{output}.radios.u8", np.uint8).reshape(-1, 6)
    assert hosts.addresses[2] in errors and sum(summary["restarts"].values()) >= 1
    assert summary["blocks"]["delivered"] + summary["blocks"]["dropped"] == 4000
    assert summary["blocks"]["delivered"] == len(radios) > 2000
    assert summary["blocks"]["degraded"] > 0 and (radios.sum(axis=1) >= 4).all()
    assert summary["ser"] < 0.2


def test_a_private_cluster_stays_on_loopback_and_leaves_nothing(tmp_path):
    run("mace", *KEYS, frames=24, output=tmp_path / "alone")
    with Hosts(1) as hosts:
        hosts.rxpipe("run", "mace", *SETS, "--frames", 24, "--output", tmp_path / "spread", "--cluster", "local")
        deadline = time.monotonic() + 60
        while hosts.processes(0):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        assert hosts.reached() <= {"127.0.0.1", "localhost"} and not (hosts.folder / ".ray").exists()
        nobody = hosts.start(0, RXPIPE, "run", "mace", "--cluster", hosts.head)
        assert "No Ray cluster answers" in nobody.communicate(timeout=100)[1] and nobody.returncode
    np.testing.assert_array_equal(estimates(tmp_path / "spread"), estimates(tmp_path / "alone"))


@pytest.mark.parametrize(
    ("run_as", "complaint"),
    [
        ("gevd run.cluster=local", "has neither apart"),
        ("ducerc run.groups=2", "Give --cluster"),
        ("ducerc run.cluster=nowhere", "HOST:PORT"),
        ("ducerc run.cluster=nowhere run.placement=processes", "Ray makes the processes"),
    ],
)
def test_bad_settings_are_refused_before_ray_starts(run_as, complaint):
    with pytest.raises(UsageError, match=complaint):
        run(*run_as.split(), frames=8)
