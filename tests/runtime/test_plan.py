"""Mistakes in a flowgraph are found before data flows."""

import pytest

from rxpipe import UsageError
from rxpipe.runtime.endpoints import configured
from rxpipe.runtime.flowgraph import bundled_flowgraphs
from rxpipe.runtime.planner import make_plan
from support.runs import ROOT, TOYS

GEVD = (ROOT / "flowgraphs/gevd.toml").read_text()


def plan_of(tmp_path, text, *assignments, encoding="utf-8"):
    (tmp_path / "graph.toml").write_text(text, encoding=encoding)
    return make_plan(configured(str(tmp_path / "graph.toml"), list(assignments)))


GENERATED = [name for name in bundled_flowgraphs() if name != "renew"]  # it needs an input; see tests/stated/


@pytest.mark.parametrize("name", GENERATED)
def test_bundled_flowgraphs_are_valid(name):
    assert make_plan(configured(name, [])).node("sink").sink


@pytest.mark.parametrize("name", [name for name in GENERATED if not name.startswith("oracle")])
def test_only_the_scorer_sees_the_truth(name):
    assert [edge.receiver for edge in make_plan(configured(name, [])).edges if edge.output == "truth"] == [
        "scorer",
        *["bounds"] * (name == "subspace-downlink"),
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-> gevd ->", "-> gved ->", "no block 'gved'. Did you mean 'gevd'"),
        ('"framer -> combiner",', "", "Input 'combiner.frames' is not connected"),
        (" -> mmse-filters -> estimator", " -> estimator", "sends Covariances, and the second takes Pilots or Filters"),
        ("framer -> combiner", "framer -> combiner.channels", "sends Frames, and the second takes Channels"),
        ("framer -> combiner", "framer.frame -> combiner", "no output 'frame'. Did you mean 'frames'"),
        ('"framer -> combiner",', '"framer -> combiner", "covariance -> least-squares-filters",', "Output 'least-"),
        ("framer -> combiner", 'framer -> combiner", "covariance -> least-squares-filters -> estimator', "fed by both"),
        ("framer -> combiner", "framer combiner", "Cannot read the connection"),
        ("version = 1", "", "states no version"),
        ("version = 1", "version = 2", "Upgrade rxpipe"),
        ("description", "descripton", "Did you mean 'description'"),
        ("connect =", "[air]\nconnect =", "Move it above"),
        ("connect =", "connect", "not valid TOML"),
    ],
)
def test_a_wrong_file_is_explained(old, new, message, tmp_path):
    with pytest.raises(UsageError, match=message):
        plan_of(tmp_path, GEVD.replace(old, new))


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("air.user=4", "Did you mean 'users'"),
        ("trafic.seed=4", "Did you mean 'traffic'"),
        ("traffic.snr=4", "Did you mean 'snr_db'"),
        ("gevd.sweep=4", "Did you mean 'sweeps'"),
        ("gevd.model=combind", "Did you mean 'combined'"),
        ("air.users=many", "air.users cannot be"),
        ("air.users=0", "at least 1"),
        ("users=4", "TABLE.KEY=VALUE"),
        ("gevd.block_rank=5", "'gevd'.*4 antennas"),
        ("clusters.serving=9", "'clusters'.*8 radios"),
        ("clusters.serving=[[0],[1]]", "2 lists.*8 users"),
        ("run.bands=11", "only 10 blocks wide"),
        ("sink.block=missing.py:Sink", "no file"),
        (f"sink.block={TOYS}:Relai", "Did you mean 'Relay'"),
    ],
)
def test_a_wrong_override_is_explained(assignment, message, tmp_path):
    with pytest.raises(UsageError, match=message):
        plan_of(tmp_path, GEVD, assignment)


def test_a_loop_is_refused(tmp_path):
    text = GEVD.replace('"framer -> combiner",', '"framer -> combiner", "a -> b -> a",')
    with pytest.raises(UsageError, match="loop"):
        plan_of(tmp_path, text, f"a.block={TOYS}:Relay", f"b.block={TOYS}:Relay")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_means_the_same(encoding, tmp_path):
    assert plan_of(tmp_path, GEVD.replace("\n", "\r\n"), encoding=encoding) == plan_of(tmp_path, GEVD)


def test_an_override_beats_the_file(tmp_path):
    air = plan_of(tmp_path, GEVD + "[air]\nusers = 3\nradios = 2", "air.users=5").air
    assert (air["users"], air["radios"]) == (5, 2)
