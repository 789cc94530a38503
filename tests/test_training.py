import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rxpipe import Air, Span, UsageError
from rxpipe.blocks.modulation import constellation
from rxpipe.blocks.simulation.draws import Draws
from rxpipe.blocks.simulation.transmitters import Transmitters
from rxpipe.blocks.training import allocation_of
from support.runs import command, generate, run


def as_the_manual_says(scheme, length, users, symbols, share):
    """One block's samples [t, user] for `symbols` [i, user], from docs/formats.md."""
    d, bins = len(symbols), np.zeros((length, users), complex)
    pilots = length - d if scheme == "regular-pilots" else min(users, length)
    free = length - pilots
    for k in range(users):
        bins[k % pilots, k] += np.sqrt(length * share)
        for i in range(d):
            if scheme == "superimposed":
                j = i
            elif scheme == "regular-pilots" or i < free < d:
                j = pilots + i
            else:
                j = (
                    pilots + (k * d + i) % free
                    if d <= free
                    else (k + 1 + (i - free + k // length) % (pilots - 1)) % pilots
                )
            bins[j, k] += np.sqrt(length * (1 - share) / d) * symbols[i, k]
    n = pilots if scheme == "regular-pilots" else length
    bins[:n] = np.exp(-2j * np.pi * np.outer(np.arange(n), np.arange(n)) / n) @ bins[:n] / np.sqrt(n)
    return bins


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.sampled_from(["gst", "superimposed", "regular-pilots"]), st.integers(2, 12), st.integers(1, 15), st.data())
def test_transmitters_follow_the_manual(scheme, length, users, data):
    symbols = length if scheme == "superimposed" else data.draw(st.integers(1, length - 1))
    air = Air(
        training=scheme, users=users, subcarriers=8, block_subcarriers=1, block_slots=length, data_symbols=symbols,
        pilot_share=0.3, comb=2,
    )  # fmt: skip
    labels, samples = Transmitters(air, Draws(1)).send(Span(0, 1))
    for position, share in enumerate([0.3, 0]):
        wanted = as_the_manual_says(scheme, length, users, constellation("16qam")[labels[0, position]], share)
        np.testing.assert_allclose(samples[position], wanted, atol=1e-5)
    allocation = allocation_of(air)
    assert (allocation.occupied.sum(axis=0) == symbols).all()
    assert scheme == "superimposed" or not allocation.occupied[allocation.pilot_bins, np.arange(users)].any()


@pytest.mark.parametrize(
    ("keys", "symbols", "share"),
    [
        ({"training": "gst"}, 160, 0.109),
        ({"training": "regular-pilots", "block_slots": 2}, 16, 0.289),
        ({"training": "gst", "block_slots": 1}, 8, 0.408),
        ({"training": "gst", "block_slots": 1, "users": 40}, 8, 0.5),
        ({"training": "superimposed"}, 168, 0.25),
    ],
)
def test_defaults_are_part_of_the_air_interface(keys, symbols, share):
    air = Air(**keys)
    assert (air.data_samples, air.pilot_energy_share) == (symbols, pytest.approx(share, abs=5e-4))


OFDM = {"training": "gst", "subcarriers": 64, "block_subcarriers": 1}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"training": "gst", "data_symbols": 168}, "allows 1 to 167"),
        ({"training": "regular-pilots", "data_symbols": 0}, "allows 1 to 167"),
        ({"training": "superimposed", "data_symbols": 5}, "Set it to 168"),
        ({"training": "gst", "pilot_share": 1}, "more than 0 and less than 1"),
        ({"training": "gst", "pilot_share": 0}, "more than 0 and less than 1"),
        ({"training": "gst", "pilot_share": 1e-100}, "between 0.000001 and 0.999999"),
        ({"training": "gst", "pilot_share": 1 - 1e-10}, "between 0.000001 and 0.999999"),
        ({"training": "regular-pilots", "pilot_length": 8}, "set air.data_symbols"),
        ({"training": "gst", "block_slots": 1, "block_subcarriers": 1}, "Raise air.block_slots"),
        ({"pilot_share": 0.2}, "no meaning with random pilots"),
        ({"training": "gst", "comb": 2}, "block_subcarriers=1"),
        ({**OFDM, "delay_spread": 8}, "Set air.comb too"),
        ({**OFDM, "comb": 17}, "at least 4 subcarriers"),
        ({**OFDM, "comb": 8, "delay_spread": 16}, "delay_spread to 8 or less"),
    ],
)
def test_bad_keys_are_refused_with_their_range(keys, words):
    with pytest.raises(UsageError, match=words):
        Air(**keys)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["gevd", "--set", "air.training=gst"], 'Use the flowgraph "gst"'),
        (["oracle-channels", "--set", "air.training=superimposed"], 'Use the flowgraph "gst"'),
        (["gst", "--set", "air.training=random-pilots"], 'Use the flowgraph "gevd"'),
        (["gst", "--set", "air.data_symbols=164", "--set", "soft-detector.filters=per-block"], "at most 168 samples"),
    ],
)
def test_a_receiver_for_another_scheme_is_refused(arguments, words):
    done = command("check", *arguments)
    assert (done.returncode, words in " ".join(done.stderr.split())) == (2, True), done.stderr


@pytest.mark.parametrize("name", ["gst", "gst-paper", "gst-local", "gst-ofdm-ris"])
def test_a_recording_and_single_slots_give_what_the_generator_gives(name, tmp_path):
    generate(tmp_path / "rec", name=name, frames=20)
    direct = run(name, frames=20, output=tmp_path / "direct")
    stored = run(name, source=tmp_path / "rec", output=tmp_path / "stored")
    run(name, "traffic.slots_per_message=1", frames=20, output=tmp_path / "slots")
    assert stored["ser"] == direct["ser"] < 0.8
    for suffix in "sigmf-data", "variance.f32":
        assert len({(tmp_path / f"{each}.{suffix}").read_bytes() for each in ("direct", "stored", "slots")}) == 1
