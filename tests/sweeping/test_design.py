"""What a sweep runs, and what it refuses."""

import pytest

from rxpipe.errors import UsageError
from rxpipe.sweeping.axis import read_axis
from rxpipe.sweeping.design import DEFAULT_FRAMES, design_sweep
from support.runs import ROOT

SNR = read_axis("traffic.snr_db=0,10")


def gevd_with(path, tables):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"{(ROOT / 'flowgraphs/gevd.toml').read_text()}\n{tables}\n")
    return str(path)


@pytest.mark.parametrize(
    ("listed", "values"),
    [
        ("-5, 0,2.5", [-5, 0, 2.5]),
        ("qpsk,16qam", ["qpsk", "16qam"]),
        ("all,3,[[0,1],[2, 3]]", ["all", 3, [[0, 1], [2, 3]]]),
        ("""'a,]',"b\\",",true""", ["a,]", 'b",', True]),
    ],
)
def test_values_part_at_the_outer_commas(listed, values):
    assert [value.parsed for value in read_axis(f"a.b={listed}").values] == values


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("snr_db=1,2", "TABLE.KEY=A,B,C"),
        ("a.b", "TABLE.KEY=A,B,C"),
        ("a.b=1,,2", "empty value"),
        ("a.b=1,1.0", "twice"),
        ("a.b=[1,2", "no partner"),
        ("a.b=1],[2", "no partner"),
        ("a.b='x,y", "no partner"),
    ],
)
def test_bad_values_are_refused(text, cause):
    with pytest.raises(UsageError, match=cause):
        read_axis(text)


def test_seeds_count_up_from_the_flowgraphs_own(tmp_path):
    design = design_sweep([gevd_with(tmp_path / "own.toml", "[traffic]\nseed = 7")], SNR, draws=3)
    settings = [run.plan.node("source").settings for run in design.runs()]
    assert settings == [{"seed": seed, "snr_db": snr} for snr in (0, 10) for seed in (7, 8, 9)]


def test_a_blocks_key_reaches_the_flowgraphs_that_have_it():
    design = design_sweep(["gevd", "oracle-channels"], read_axis("gevd.sweeps=1,2"), ["covariance.memory=50"], draws=1)
    one, two, _oracle = design.runs()
    assert [run.plan.node("gevd").settings for run in (one, two)] == [{"sweeps": 1}, {"sweeps": 2}]
    assert one.plan.node("covariance").settings == {"memory": 50}
    assert [point.is_oracle for point in design.points] == [False, False, True, True]


@pytest.mark.parametrize(
    ("assignments", "frames", "expected"),
    [([], None, DEFAULT_FRAMES), (["traffic.seconds=1"], None, None), (["traffic.seconds=1"], 9, 9)],
)
def test_the_length_of_a_run(assignments, frames, expected):
    assert {run.plan.frames for run in design_sweep(["gevd"], SNR, assignments, 1, frames).runs()} == {expected}


def test_different_draws_are_announced(tmp_path, caplog):
    same = gevd_with(tmp_path / "same.toml", "[air]\nusers = 8\n[traffic]\nsnr_db = 3")
    assert design_sweep(["gevd", same], SNR, draws=1).unequal_keys() == []
    assert "same draws" not in caplog.text
    other = gevd_with(tmp_path / "other.toml", "[air]\nusers = 4\n[traffic]\nseed = 2")
    design_sweep(["gevd", other], SNR, draws=1)
    assert "do not see the same draws, as they differ in air.users, traffic.seed" in caplog.text


def test_files_of_one_name_are_told_apart(tmp_path):
    paths = [gevd_with(tmp_path / folder / "mine.toml", "") for folder in "ab"]
    assert [point.flowgraph for point in design_sweep(paths, SNR, draws=1).points[::2]] == paths


def test_a_flowgraphs_output_is_left_out(tmp_path):
    writes = gevd_with(tmp_path / "w.toml", f"[sink]\nblock = 'estimates-file'\npath = '{tmp_path / 'out'}'")
    assert design_sweep([writes], SNR, draws=1).runs()[0].plan.node("sink").location.endswith(":Discard")


def test_a_flowgraph_without_a_scorer_is_refused(tmp_path):
    lines = (ROOT / "flowgraphs/gevd.toml").read_text().splitlines()
    (tmp_path / "blind.toml").write_text("\n".join(line for line in lines if "scorer" not in line))
    with pytest.raises(UsageError, match="Nothing scores"):
        design_sweep([str(tmp_path / "blind.toml")], SNR)


def test_a_recording_is_refused(tmp_path):
    stored = ROOT / "tests/formats/stored/1/cf32.sigmf-meta"
    recorded = gevd_with(tmp_path / "r.toml", f"[source]\nblock = 'recording'\npath = '{stored}'")
    with pytest.raises(UsageError, match="not the generator"):
        design_sweep([recorded], read_axis("gevd.sweeps=1,2"))
