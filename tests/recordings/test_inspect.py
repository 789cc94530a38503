import json

import numpy as np
import pytest
from formats.streams import AIR, record
from recordings import saving as save
from typer.testing import CliRunner

from rxpipe import UsageError
from rxpipe.cli.commands import app


def inspect(*arguments):
    return CliRunner().invoke(app, ["inspect", *map(str, arguments)], catch_exceptions=False).stdout


def survey(*arguments):
    return json.loads(inspect(*arguments, "--json"), parse_constant=pytest.fail)


@pytest.fixture
def faulty(tmp_path):
    """Antenna 1 clips, 2 is stuck, 3 is weak, 4 has a tone and an offset, and 5 is nearly silent."""
    samples = np.random.default_rng(1).normal(0, 0.1 / 2**0.5, (20_000, 7, 2))
    samples[:, 1] = samples[:, 1].clip(-0.2 / 2**0.5, 0.2 / 2**0.5)
    samples = samples.view(complex)[..., 0] * [1, 1, 0, 0.05, 1, 0.002, 1] + [0, 0, 0.01, 0, 0.01, 0, 0]
    samples[:, 4] += 0.1 * np.exp(2j * np.pi * 0.25 * np.arange(len(samples)))
    captures = [{"core:sample_start": 0}, {"core:sample_start": 5000, "core:global_index": 6234}]
    return save.sigmf(tmp_path / "r", samples, "ci16_le", {"core:sample_rate": 2e6}, captures)


def test_levels_and_faults_are_measured(faulty):
    found = survey(faulty)
    assert (found["datatype"], found["channels"], found["samples"], found["seconds"]) == ("ci16_le", 7, 20_000, 0.01)
    assert found["gaps"] == [{"at": 5000, "samples": 1234}]
    antennas = found["antennas"]
    assert [antenna["state"] for antenna in antennas] == ["ok", "ok", "dead", "weak", "ok", "dead", "ok"]
    assert [antenna["clipped"] for antenna in antennas] == [0, pytest.approx(1 - 0.9545**2, rel=0.1), 0, 0, 0, 0, 0]
    assert antennas[0]["level_db"] == pytest.approx(-20, abs=0.1)
    assert antennas[4]["dc_db"] == pytest.approx(-40, abs=1)
    power = 10 ** (np.array(found["spectrum"]["power_db"], float) / 10)
    assert found["spectrum"]["frequencies"][power[4].argmax()] == 5e5
    assert power[0].sum() == pytest.approx(0.01, rel=0.05)


def test_the_text_shows_the_faults(faulty):
    text = inspect(faulty)
    assert all(words in text for words in ("20,000 samples × 7 antennas", "1,234 from sample 5,000", "clips", "dead"))
    top_row = next(line for line in text.splitlines() if "|" in line).partition("|")[2]
    assert top_row.strip() and abs(len(top_row.rstrip()) - 49) <= 1


def test_the_picture_never_replaces_a_file_unasked(faulty, tmp_path):
    inspect(faulty, "--plot", tmp_path / "p.png")
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(UsageError, match="--force"):
        inspect(faulty, "--plot", tmp_path / "p.png")


def test_a_recording_in_the_frequency_domain_is_shown_by_subcarrier(tmp_path):
    path = record(tmp_path / "r", [(0, 2), (5, 1)])
    power = np.abs(np.fromfile(f"{path}.sigmf-data", np.complex64).reshape(-1, AIR.subcarriers, AIR.channels)) ** 2
    spectrum = survey(path)["spectrum"]
    assert spectrum["unit"] == "subcarrier" and "3 subcarrier" in inspect(path)
    np.testing.assert_allclose(spectrum["power_db"], 10 * np.log10(power.mean(0).T / AIR.subcarriers), atol=0.006)


def test_a_raw_file_takes_its_description_from_options(tmp_path):
    path = save.raw(tmp_path / "r.dat", save.noise(), "<i2")
    assert "source.channels" in survey(path, "--set", "source.datatype=cs16")["warnings"][0]
    found = survey(path, "--set", "source.datatype=cs16", "--set", "source.channels=4")
    assert (found["channels"], found["samples"], found["warnings"]) == (4, 1000, [])
    with pytest.raises(UsageError, match=r"not air\.users"):
        inspect(path, "--set", "air.users=2")


@pytest.mark.parametrize("samples", [np.zeros(300), np.full(300, np.nan), np.ones(1)], ids=["zeros", "nan", "one"])
def test_a_recording_without_a_signal_is_called_dead(tmp_path, samples):
    path = save.raw(tmp_path / "r.cf32", samples[:, None] + 0j)
    assert survey(path)["antennas"][0]["state"] == "dead" and "dead" in inspect(path)


def test_a_huge_recording_is_sampled_to_its_end(tmp_path):
    with open(tmp_path / "r.cs16", "wb") as sparse:
        sparse.seek(20 * 10**9)
        sparse.write(save.pairs(save.noise(), "<i2").tobytes())
    found = survey(tmp_path / "r.cs16", "--set", "source.channels=4")
    assert found["samples"] > 10**9 and found["examined_samples"] <= 2**20
    assert [antenna["state"] for antenna in found["antennas"]] == ["ok"] * 4
