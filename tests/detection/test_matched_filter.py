import numpy as np
import pytest

from reference.matching import least_squares_and_filter
from reference.simulated import by_block
from rxpipe import Air, UsageError
from rxpipe.blocks import theory
from rxpipe.blocks.detection.matched_filter import MatchedFilter
from rxpipe.blocks.messages import Channels, Estimates
from rxpipe.blocks.modulation import constellation
from rxpipe.blocks.training import allocation_of
from rxpipe.runtime.endpoints import configured
from rxpipe.runtime.planner import make_plan
from support.runs import estimates, run
from support.scenarios import LONG, SHORT, SHORT_AIR, Drop, assignments, changed, of_kind, started

SMALL = changed(SHORT_AIR, radios=4, subcarriers=200)
SCHEMES = {
    "orthogonal": changed(SMALL, users=3),
    "staggered": changed(SMALL, users=2, data_symbols=3),
    "crowded": changed(SMALL, modulation="16qam", pilot_share=0.3),
    "more users than samples": changed(SMALL, users=8),
    "superimposed": changed(SMALL, training="superimposed", data_symbols=6),
    "regular pilots": changed(SMALL, training="regular-pilots"),
}
EVEN = {**LONG, "snr_db": 12}


def filtered(drop, **settings):
    block = started(MatchedFilter(**settings), drop.air)
    results = [list(block.process(bins)) for bins in drop.batches()]
    found = of_kind(Estimates, results)
    return by_block(found, "symbols"), by_block(found, "variance"), by_block(of_kind(Channels, results), "channels")


@pytest.mark.parametrize("air", [*list(SCHEMES.values())[:-1], Air(training="gst", radios=3, antennas=3, users=11)])
def test_follows_the_papers_equations(air):
    drop = Drop(air, 1)
    symbols, _, channels = filtered(drop)
    samples = drop.samples[0, :, air.block_subcarriers : 2 * air.block_subcarriers].reshape(-1, air.channels)
    wanted, products = least_squares_and_filter(samples, allocation_of(air), air.pilot_energy_share)
    np.testing.assert_allclose(channels[1], wanted, atol=1e-5 * abs(wanted).max())
    np.testing.assert_allclose(symbols[1], products / (abs(wanted) ** 2).sum(axis=1), atol=1e-3)


@pytest.mark.parametrize("name", SCHEMES)
def test_the_running_flowgraphs_match_the_closed_forms(name):
    air = SCHEMES[name]
    snr, keys = Drop(air, 1, **EVEN).snr, assignments(air, EVEN)
    central = run("gst-paper", *keys, "scorer.warmup_blocks=0", frames=400)
    error = theory.estimation_error(air, snr).sum(axis=1) / snr.sum(axis=1)
    assert 10 ** (central["nmse_db"] / 10) == pytest.approx(error.mean(), rel=0.03)
    # Level 2 divides by a constant, as the closed form does.
    averaged = run("gst-local", *keys, "local.level=2", "local.memory=1000000", "scorer.warmup_blocks=8000", frames=440)
    sinr = [10 ** (user["sinr_db"] / 10) for user in averaged["users"]]
    np.testing.assert_allclose(sinr, theory.matched_filter_sinr(air, snr), rtol=0.03)


@pytest.mark.parametrize("name", ["orthogonal", "crowded", "more users than samples"])
def test_the_papers_signal_and_self_interference_match_their_closed_forms(name):
    air = SCHEMES[name]
    drop = Drop(air, 500, **EVEN)
    channels, wanted = filtered(drop)[2].astype(complex), theory.matched_filter_powers(air, drop.snr)
    power = np.vecdot(channels, channels).real
    np.testing.assert_allclose((power**2).mean(axis=0), wanted.signal, rtol=0.03)
    own = abs(np.vecdot(channels, drop.channels) - power) ** 2
    np.testing.assert_allclose(own.mean(axis=0), wanted.self_interference, rtol=0.03)


@pytest.mark.parametrize("scheme", ["crowded", "superimposed"])
def test_levels_give_what_the_paper_defines_and_count_their_fronthaul(scheme, tmp_path):
    air, frames = changed(SCHEMES[scheme], subcarriers=40), 32
    drop, keys = Drop(air, frames, **SHORT), assignments(air, SHORT)
    shape, (d, users, radios) = drop.sent.shape, (air.data_samples, air.users, air.radios)
    scalars = [
        run("gst-local", *keys, f"local.level={n}", frames=frames, output=tmp_path / f"l{n}")["fronthaul"][
            "scalars_per_block"
        ]
        for n in (1, 2, 3)
    ]
    one, two, three = (estimates(tmp_path / f"l{n}").reshape(shape) for n in (1, 2, 3))
    central, _, channels = filtered(drop)
    np.testing.assert_allclose(three, central, atol=1e-4)

    power = (abs(channels) ** 2).sum(axis=2)
    np.testing.assert_allclose(two[-40:], (central * power[:, None])[-40:] / power.mean(axis=0), atol=1e-4)

    # All radios send all users for two batches, until they are told which are theirs.
    by_radio = (abs(channels[: 16 * 40].reshape(-1, users, radios, 2)) ** 2).sum(axis=(0, 3))
    for user, radio in enumerate(by_radio.argmax(axis=1)):
        own = drop.samples[-1, :, -1, 2 * radio : 2 * radio + 2]
        h, products = least_squares_and_filter(own, allocation_of(air), air.pilot_energy_share)
        np.testing.assert_allclose(one[-1, :, user], products[:, user] / (abs(h[user]) ** 2).sum(), atol=1e-3)
    choosing = 2 * radios * users / (8 * 40)
    level_one = (radios + 1) / 2 * users * (d + 1) + choosing
    assert scalars == pytest.approx([level_one, radios * users * (d + 1 / 40), radios * users * (d + 1)])


def test_the_variance_is_near_the_error():
    drop = Drop(Air(training="gst", modulation="qpsk"), 8)
    symbols, variance, _ = filtered(drop)
    error = (abs(symbols - constellation("qpsk")[drop.sent]) ** 2).mean(axis=1)
    assert abs(10 * np.log10(np.median(variance / error, axis=0))).max() < 1.5


def test_blocks_that_are_empty_or_not_finite_come_out_unknown():
    drop = Drop(Air(training="gst"), 1)
    drop.bins.values[0, 0], drop.bins.values[0, 1, 50, 3] = 0, np.nan
    symbols, variance, _ = filtered(drop)
    assert not symbols[:2].any()
    assert (np.isinf(variance) == (np.arange(10) < 2)[:, None]).all()


def test_the_printed_iteration_reports_divergence(tmp_path, caplog):
    summary = run("gst-paper", "matched-filter.iteration=printed-per-slot", frames=2, output=tmp_path / "out")
    assert summary["diverged_blocks"] == 20
    assert "diverged in 20 blocks" in caplog.text
    assert not estimates(tmp_path / "out").any()
    assert np.isposinf(np.fromfile(tmp_path / "out.variance.f32", np.float32)).all()


def test_the_printed_iteration_helps_in_block_form():
    keys = assignments(Air(training="gst"), {**LONG, "snr_db": 16})
    plain, swept = (
        run("gst-paper", *keys, f"matched-filter.iteration={form}", frames=8) for form in ("none", "printed-block")
    )
    assert swept["diverged_blocks"] == 0
    assert swept["ber"] < plain["ber"] / 2


@pytest.mark.parametrize(
    ("flowgraph", "key", "fix"),
    [("gst-local", "local.level=4", "gst-paper"), ("gst-paper", "matched-filter.sweeps=5", "Set iteration")],
)
def test_a_setting_that_cannot_work_is_refused_with_its_fix(flowgraph, key, fix):
    with pytest.raises(UsageError, match=fix):
        run(flowgraph, key, frames=1)


def test_a_comb_without_given_channels_is_refused_before_the_run():
    comb = ["air.comb=2", "air.block_subcarriers=1", "traffic.taps=2"]
    with pytest.raises(UsageError, match="gst-ofdm-ris"):
        make_plan(configured("gst-paper", comb))
    assert make_plan(configured("gst-paper", ["air.comb=1", *comb[1:]])).name == "gst-paper"
