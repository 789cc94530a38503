import re

import numpy as np
import pytest
from detection.received import received

from reference import demapping
from reference.noisy_symbols import noisy_symbols
from reference.simulated import by_block, generate
from rxpipe import Air, Setup, Span
from rxpipe.blocks.detection.demapper import Demapper
from rxpipe.blocks.messages import Estimates
from rxpipe.blocks.modulation import BITS_PER_SYMBOL, constellation
from support.runs import ROOT, command, run

EXAMPLE = re.search(r"### Bits.*?```toml\n(.*?)```", (ROOT / "docs/formats.md").read_text(), re.DOTALL)[1]
TOO_DENSE = pytest.mark.xfail(
    strict=True,
    reason="a block's variance is known only to 2 dB here, so large ratios are wrong more often than they say",
)


def demapped(symbols, variance, modulation, **settings):
    """[block, user, bit], with each block as a frame."""
    demapper = Demapper(**settings)
    demapper.start(Setup(Air(modulation=modulation)))
    return demapper.process(Estimates(Span(0, len(symbols)), symbols[:, None], variance[:, None])).values[:, 0]


@pytest.mark.parametrize("method", ["exact", "max-log"])
def test_the_settings_reach_the_ratios_of_arrays_in_any_order_and_precision(method):
    variance = np.full((3, 8), 0.1)
    symbols, _ = noisy_symbols(np.random.default_rng(1), "64qam", 164, variance)
    expected = demapping.log_likelihood_ratios(symbols, variance, constellation("64qam"), method == "exact", 5)
    ratios = demapped(np.asfortranarray(symbols, complex), variance, "64qam", method=method, limit=5)
    np.testing.assert_allclose(ratios, expected, atol=1e-4)


@pytest.mark.parametrize("modulation", BITS_PER_SYMBOL)
def test_hard_bits_are_those_sent_and_zero_for_a_silent_user(modulation):
    variance = np.full((3, 8), 1e-4, np.float32)
    symbols, sent = noisy_symbols(np.random.default_rng(2), modulation, 164, variance)
    expected = demapping.bits_of(sent, BITS_PER_SYMBOL[modulation]).astype(np.uint8)
    variance[1, 5], expected[1, 5] = np.inf, 0
    np.testing.assert_array_equal(demapped(symbols, variance, modulation, hard=True), expected, strict=True)


def ratios_for_the_truth(folder, modulation, snr_db):
    """Those of gevd, with their signs turned so that they are negative where the bit is wrong."""
    symbols, variance, sent = received(folder, modulation, snr_db)
    signs = 1 - 2 * demapping.bits_of(sent, BITS_PER_SYMBOL[modulation])
    return demapped(symbols, variance, modulation) * signs.astype(np.float32)


@pytest.mark.parametrize(
    ("modulation", "snr_db"),
    [("qpsk", 0), ("16qam", 10), ("64qam", 20), pytest.param("256qam", 30, marks=TOO_DENSE)],
)
def test_of_the_bits_with_a_ratio_of_m_one_in_1_plus_exp_m_is_wrong(modulation, snr_db, tmp_path):
    ratios = ratios_for_the_truth(tmp_path, modulation, snr_db)
    for low, high in [(0, 1), (1, 2), (2, 3), (3, 4)]:
        chosen = ratios[(low <= abs(ratios)) & (abs(ratios) < high)]
        assert np.mean(chosen < 0) == pytest.approx(np.mean(1 / (1 + np.exp(abs(chosen)))), rel=0.25)


@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 0), ("16qam", 10), ("64qam", 20), ("256qam", 30)])
def test_a_decoder_would_do_worse_with_every_ratio_1_db_larger_or_smaller(modulation, snr_db, tmp_path):
    ratios = ratios_for_the_truth(tmp_path, modulation, snr_db)
    smaller, stated, larger = (np.logaddexp(0, -scale * ratios).mean() for scale in (10**-0.1, 1, 10**0.1))
    assert stated < min(smaller, larger)


def test_the_example_flowgraph_writes_the_bits_sent_and_asks_before_it_replaces_them(tmp_path):
    (tmp_path / "decode.toml").write_text(EXAMPLE)
    arguments = ("run", "decode.toml", "--frames", 100)
    assert command(*arguments, cwd=tmp_path).returncode == 0
    ratios = np.fromfile(tmp_path / "decoded.sigmf-data", "<f4").reshape(-1, 8, 656)
    sent = demapping.bits_of(by_block(generate(Air(), 100)[1], "sent"), 4)
    assert np.mean((ratios < 0) != sent) < 0.05

    refused = command(*arguments, cwd=tmp_path)
    assert refused.returncode == 2 and "force = true" in " ".join(refused.stderr.split())
    assert command(*arguments, "--set", "bits.force=true", "--set", "demapper.hard=true", cwd=tmp_path).returncode == 0
    np.testing.assert_array_equal(np.fromfile(tmp_path / "decoded.sigmf-data", np.uint8), ratios.ravel() < 0)


@pytest.mark.parametrize("placement", [["run.bands=2"], ["run.placement=processes"]], ids=["bands", "processes"])
def test_the_ratios_do_not_depend_on_the_placement(placement, tmp_path):
    (tmp_path / "decode.toml").write_text(EXAMPLE)
    for name, assignments in ("plain", []), ("placed", placement):
        run(tmp_path / "decode.toml", f"bits.path={tmp_path / name}", *assignments, frames=20)
    assert (tmp_path / "plain.sigmf-data").read_bytes() == (tmp_path / "placed.sigmf-data").read_bytes()
