"""Flowgraphs and SigMF metadata as editors and people save them: the same result, or a message that names the cause."""

import json
import os
import shutil

import numpy as np
import pytest

from rxpipe import Receiver, UsageError
from support.runs import ROOT, command, generate

SMALL = '\n[air]\nradios = 2\nusers = 2\nsubcarriers = 24\nmodulation = "64qam"\n'
FLOWGRAPH = "# Größe: klein\n" + (ROOT / "flowgraphs/gevd.toml").read_text() + SMALL
SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16, big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-le"),
    "Notepad": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "Windows line ends": lambda text: text.replace("\n", "\r\n").encode(),
    "old Mac line ends": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "64-QAM": lambda text: text.replace("64qam", "64-QAM").encode(),
    "64 QAM": lambda text: text.replace("64qam", "64 QAM ").encode(),
}


def symbols(flowgraph, source=None):
    return Receiver(flowgraph).run(source, frames=4).collect().symbols


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    (folder / "own.toml").write_text(FLOWGRAPH)
    generate(folder / "iq", frames=4, name=str(folder / "own.toml"))
    return folder, symbols(folder / "own.toml")


@pytest.mark.parametrize("way", SAVED)
def test_a_flowgraph_gives_the_same(way, clean, tmp_path):
    (tmp_path / "own.toml").write_bytes(SAVED[way](FLOWGRAPH))
    np.testing.assert_array_equal(symbols(tmp_path / "own.toml"), clean[1])


@pytest.mark.parametrize("way", SAVED)
def test_metadata_gives_the_same(way, clean, tmp_path):
    shutil.copytree(clean[0], tmp_path, dirs_exist_ok=True)
    (tmp_path / "iq.sigmf-meta").write_bytes(SAVED[way]((clean[0] / "iq.sigmf-meta").read_text()))
    np.testing.assert_array_equal(symbols("gevd", tmp_path / "iq.sigmf-meta"), clean[1])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("seed = “7”", "typographic quotes"),
        ("seed =\u00a07", "no-break"),
        ("seed = −7", "typographic minus"),
        ("slot_rate = 14000,5", "decimal point"),
        ("skip_dc = False", "lower case"),
        ("training = gst", "in quotes"),
        ("training = 16-QAM", "in quotes"),
        ('path = "C:\\Users\\iq"', "single quotes"),
        ('seed = "7"', "air.seed cannot be"),
    ],
)
def test_a_slip_in_a_flowgraph_is_named(line, words, tmp_path):
    (tmp_path / "own.toml").write_text(f"{FLOWGRAPH}{line}\n")
    with pytest.raises(UsageError, match=words):
        symbols(tmp_path / "own.toml")


def test_a_legacy_encoding_is_named(clean, tmp_path):
    shutil.copytree(clean[0], tmp_path, dirs_exist_ok=True)
    (tmp_path / "own.toml").write_bytes(FLOWGRAPH.encode("cp1252"))
    (tmp_path / "iq.sigmf-meta").write_bytes('{"global": {"core:author": "Götz"}}'.encode("cp1252"))
    for arguments in (tmp_path / "own.toml",), ("gevd", tmp_path / "iq"):
        with pytest.raises(UsageError, match="Save it as UTF-8"):
            symbols(*arguments)


def test_paths_with_spaces_and_accents(clean, tmp_path):
    (folder := tmp_path / "Mesures d'été, n° 2").mkdir()
    shutil.copy(clean[0] / "own.toml", flowgraph := folder / "récepteur 1.toml")
    assert command("generate", flowgraph, "--frames=4", "--output", folder / "prise ü").returncode == 0
    endpoints = "--input", folder / "prise ü.sigmf-meta", "--output", folder / "résultat 1.npy"
    done = command("run", flowgraph, *endpoints, "--set=run.placement=processes", "--json")
    assert json.loads(done.stdout)["flowgraph"] == "récepteur 1"
    np.testing.assert_array_equal(np.load(folder / "résultat 1.npy"), clean[1])


def test_a_terminal_that_knows_only_ascii(clean):
    done = command("run", clean[0] / "own.toml", "--frames=4", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert done.returncode == 0 and "8 delivered" in done.stdout
