"""The comparisons of Ge, Garg and Ratnarajah, "Generalized Superimposed Training for RIS-aided Cell-free Massive
MIMO-OFDM Networks", made with rxpipe's blocks.

Prints each claim beside our figure, at the paper's size and with its receiver. Draws error against SNR for the
size of the flowgraph gst-ofdm-ris, with both receivers.
"""

import argparse
import functools
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from rxpipe import Air, Block, Setup
from rxpipe.blocks.detection.bin_detector import BinDetector
from rxpipe.blocks.detection.matched_filter import MatchedFilter
from rxpipe.blocks.estimation.comb import CombEstimator
from rxpipe.blocks.frontend.distributed_time import DistributedTime
from rxpipe.blocks.kernels.arrays import Array
from rxpipe.blocks.messages import Bins, Truth
from rxpipe.blocks.modulation import constellation
from rxpipe.blocks.sinks.scorer import Scorer
from rxpipe.blocks.sources.generator import Generator

Keys = dict[str, Any]

# The last scenario of docs/generator.md. The paper's standard superimposed scheme is "superimposed".
AIR: Keys = {
    "radios": 8, "antennas": 4, "users": 5, "subcarriers": 64, "block_subcarriers": 1, "block_slots": 7,
    "training": "gst", "data_symbols": 2, "pilot_share": 0.5, "comb": 2, "delay_spread": 16,
}  # fmt: skip
TRAFFIC: Keys = {
    "area_m": 100, "spacing_m": 1, "loss_at_1m_db": 26, "loss_exponent": 2.2, "shadowing_db": 0, "power_control": 0,
    "snr_db": 5, "snr_reference": "mean", "rice_db": 10, "taps": 12, "surfaces": 2,
}  # fmt: skip
STANDARD: Keys = {"training": "superimposed", "data_symbols": 7}
TWO_PILOTS: Keys = {"training": "regular-pilots", "data_symbols": 5}
FIVE_PILOTS: Keys = {"training": "regular-pilots"}
SCHEMES = {
    "GST": {},
    "Standard superimposed": STANDARD,
    "2 regular pilots": TWO_PILOTS,
    "5 regular pilots": FIVE_PILOTS,
}
SURFACES: dict[str, Keys] = {
    "No surfaces": {"surfaces": 0},
    "Random phases": {"surface_phases": "random"},
    "The paper's rule": {"surface_phases": "paper"},
    "Weighted rule": {},
}
AS_PRINTED: Keys = {"surface_loss": "paper", "surface_phases": "paper"}
SHARES = (0.1, 0.5, 0.9, 0.99)
SNRS_DB = (-15, -10, -5, 0, 5, 10, 15)
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#333333")

B = TypeVar("B", bound=Block)


class Scores(NamedTuple):
    nmse: float
    ber: float
    sum_rate: float  # bit per data symbol, as the paper counts
    spectral_efficiency: float  # bit per sample


class Claim(NamedTuple):
    paper: str
    ours: str
    holds: bool


def started(block: B, air: Air, **setup: Any) -> B:
    block.start(Setup(air, **setup))
    return block


def batches(frames: int, seed: int, keys: Keys) -> tuple[Air, list[tuple[Truth, Bins]]]:
    """`keys` replace those of the scenario, in whichever table they belong."""
    air = Air(**{key: keys.get(key, value) for key, value in AIR.items()})
    traffic = TRAFFIC | {key: value for key, value in keys.items() if key not in AIR}
    stream = started(Generator(seed=seed, **traffic), air, frames=frames).stream()
    transform = started(DistributedTime(), air)
    return air, [
        (truth, bins) for truth, slots in zip(stream, stream, strict=True) for bins in transform.process(slots)
    ]


@functools.cache
def scores(drops: int, frames: int, interpolation: Any, matched: bool, **keys: Any) -> Scores:
    """Means over the drops, of the later half of each. The detector is the matched filter or `bin-detector`."""
    found = []
    for seed in range(1, drops + 1):
        air, received = batches(frames, seed, keys)
        estimator, scorer = started(CombEstimator(interpolation=interpolation), air), started(Scorer(), air)
        detector = started(
            MatchedFilter() if matched else BinDetector(), air, connected=frozenset({"given", "estimates"})
        )
        for truth, bins in received:
            channels = estimator.process(bins)
            estimates = next(detector.process(bins, channels)) if matched else detector.process(channels, bins)
            scorer.process(estimates, truth, channels)
        report = scorer.report()
        found.append([10 ** (report["nmse_db"] / 10), *(report[field] for field in Scores._fields[1:])])
    return Scores(*np.mean(found, axis=0).tolist())


def energy(values: Array, axis: Any = None) -> Any:
    return (abs(values) ** 2).sum(axis=axis, dtype=float)


def decibels(ratio: Any) -> Any:
    return 10 * np.log10(ratio)


def clearly_rising(*values: float) -> bool:
    """By 2 % at each step, so that a tie does not count."""
    return all(1.02 * low < high for low, high in itertools.pairwise(values))


def listed(values: Any, form: str) -> str:
    return " / ".join(format(value, form) for value in values)


class Claims:
    """At 5 dB, with the paper's surfaces, spline and matched filter. A size holds if ours is no smaller."""

    def __init__(self, drops: int, radios: int) -> None:
        self._drops, self._radios = drops, radios

    def __iter__(self) -> Iterator[Claim]:
        for part in self.schemes, self.surfaces, self.sizes, self.cooperation, self.iteration:
            yield from part()

    def at(self, **keys: Any) -> Scores:
        return self._strong(True, **AS_PRINTED | keys)

    def _strong(self, matched: bool, **keys: Any) -> Scores:
        """With reflections as strong as the direct paths."""
        return scores(self._drops, 2, "spline", matched, **{"radios": self._radios} | keys)

    def _frames(self, **keys: Any) -> Iterator[tuple[Air, Truth, Bins]]:
        for seed in range(1, self._drops + 1):
            air, (frame,) = batches(1, seed, {"radios": self._radios} | AS_PRINTED | keys)
            yield air, *frame

    def schemes(self) -> Iterator[Claim]:
        by_share = [[self.at(**keys, pilot_share=share) for share in SHARES] for keys in SCHEMES.values()]
        nmse, ber, rate, efficiency = np.moveaxis(np.array(by_share), 2, 0)  # each [scheme, share]
        below, shares = 1 - nmse[0] / nmse, f"at λ = {listed(SHARES, 'g')}"
        for paper, scheme, least in [
            ("GST's NMSE is almost 50 % below standard superimposed", 1, 0.45),
            ("GST's NMSE is up to 98.3 % below regular pilots (2 pilots for 5 users)", 2, 0.983),
            ("GST's NMSE is below regular pilots, if each user has its own pilot", 3, 0.02),
        ]:
            yield Claim(paper, f"{listed(100 * below[scheme], 'z.1f')} % below {shares}", below[scheme].max() >= least)
        order, least = "for GST / standard / 2 pilots / 5 pilots, each at its best λ", ber.min(axis=1)
        yield Claim(
            "GST has a lower BER than standard superimposed and 2 pilots",
            f"{listed(least, '.4f')} {order}",
            clearly_rising(least[0], min(least[1:3])),
        )
        yield Claim("Standard superimposed has the highest BER", "as above", clearly_rising(max(least[::2]), least[1]))
        for paper, best, unit in [
            ("GST has a higher sum rate than those two", rate.max(axis=1), "data symbol"),
            ("The same, counting the share of samples that carry data", efficiency.max(axis=1), "sample"),
        ]:
            yield Claim(paper, f"{listed(best, '.1f')} bit per {unit} {order}", clearly_rising(max(best[1:3]), best[0]))
        yield Claim(
            "GST's BER is least at a middle λ",
            f"{listed(ber[0], '.4f')} {shares}",
            clearly_rising(ber[0].min(), ber[0, [0, -1]].min()),
        )
        yield Claim(
            "GST's sum rate peaks at a middle λ",
            f"{listed(rate[0], '.1f')} {shares}",
            clearly_rising(rate[0, [0, -1]].max(), rate[0].max()),
        )

    def surfaces(self) -> Iterator[Claim]:
        matched, lmmse = ([self._strong(each, **keys) for keys in SURFACES.values()] for each in (True, False))
        (none, random, rule, weighted), faint = matched, self.at()
        order = "for no surfaces / random phases / the paper's rule / the weighted rule"
        yield Claim(
            "Surfaces lower NMSE and BER",
            f"NMSE {decibels(faint.nmse):.2f} dB against {decibels(none.nmse):.2f} without, BER {faint.ber:.4f} "
            f"against {none.ber:.4f}; reflections are {-self.reflection_db():.0f} dB below the direct paths",
            clearly_rising(faint.nmse, none.nmse) and clearly_rising(faint.ber, none.ber),
        )
        yield Claim(
            "Surfaces lower the NMSE, if reflections are as strong as the direct paths",
            f"{listed([decibels(one.nmse) for one in matched], '.1f')} dB {order}",
            clearly_rising(rule.nmse, none.nmse),
        )
        yield Claim(
            "The paper's rule gives the least NMSE",
            "as above",
            clearly_rising(rule.nmse, min(random.nmse, weighted.nmse)),
        )
        yield Claim(
            "Such surfaces lower the BER",
            f"{listed([one.ber for one in matched], '.4f')} {order}; "
            f"with bin-detector {listed([one.ber for one in lmmse], '.4f')}",
            clearly_rising(rule.ber, none.ber),
        )

    def reflection_db(self) -> float:
        """The median link's reflected over its direct line of sight, with the paper's path loss and random phases."""
        # Single precision cannot hold so small a part of a sum, so it is amplified by a known gain.
        gain_db, ratios = 80, []
        faint = self._frames(surface_phases="random", surface_gain_db=gain_db)
        for (air, both, _), (_, alone, _) in zip(faint, self._frames(surfaces=0), strict=True):
            reflected, direct = (
                energy(rays.reshape(-1, air.antennas), 1) for rays in (both.direct - alone.direct, alone.direct)
            )
            ratios.append(reflected / direct)
        return float(decibels(np.median(ratios))) - gain_db

    def sizes(self) -> Iterator[Claim]:
        nmse = [self.at(users=users).nmse for users in (3, 5, 6)]
        yield Claim(
            "More users raise the NMSE",
            f"{listed(decibels(nmse), '.1f')} dB for 3 / 5 / 6",
            clearly_rising(nmse[0], nmse[-1]),
        )
        for paper, key, sizes in [
            ("More users raise the sum rate", "users", (3, 5)),
            ("The same, beyond T − d users", "users", (5, 6)),
            ("More surfaces raise the sum rate", "surfaces", (1, 2)),
            ("More elements raise the sum rate", "surface_elements", (50, 100)),
            ("More radios raise the sum rate", "radios", (self._radios // 2, self._radios)),
            ("Fewer antennas on a radio raise the sum rate", "antennas", (4, 2)),
        ]:
            rates = [self.at(**{key: size}).sum_rate for size in sizes]
            yield Claim(paper, f"{listed(rates, '.1f')} for {listed(sizes, 'd')}", clearly_rising(*rates))

    def cooperation(self) -> Iterator[Claim]:
        central, local = [], []
        for air, truth, bins in self._frames():
            found = started(CombEstimator(interpolation="spline"), air).process(bins).channels
            error, true = (
                energy(each.reshape(-1, air.users, air.radios, air.antennas), (0, 3))
                for each in (found - truth.channels, truth.channels)
            )
            central.append(error.sum(axis=1) / true.sum(axis=1))
            local.append(error / true)
        yield Claim(
            "Central processing has a lower NMSE than local",
            f"{decibels(np.mean(central)):.1f} dB by user, {decibels(np.mean(local)):.1f} dB by link, "
            "but of the same estimates",
            clearly_rising(np.mean(central), np.mean(local)),
        )

    def iteration(self) -> Iterator[Claim]:
        """On subcarriers with pilots, as in the paper. A block that diverges is empty, and so has an error of 1."""
        frames = list(self._frames(comb=1))
        for form in "printed-per-slot", "printed-block":
            errors, diverged = np.zeros((2, 3, len(frames)))
            for (row, sweeps), (drop, (air, truth, bins)) in itertools.product(enumerate((0, 1, 3)), enumerate(frames)):
                block = started(MatchedFilter(iteration=form, sweeps=sweeps) if sweeps else MatchedFilter(), air)
                wrong = next(block.process(bins)).symbols - constellation(air.modulation)[truth.sent]
                errors[row, drop] = energy(wrong) / wrong.size
                diverged[row, drop] = block.report().get("diverged_blocks", 0) / air.frame_blocks
            error = errors.mean(axis=1)
            yield Claim(
                f"Iterating lowers the symbols' squared error ({form})",
                f"{listed(error, '.3f')} after 0 / 1 / 3 rounds; {diverged[-1].mean():.0%} of blocks diverge in 3",
                clearly_rising(error[-1], error[0]) and diverged[-1].mean() < 0.5,
            )


class Curve(NamedTuple):
    keys: Keys
    interpolation: str = "lmmse"
    matched: bool = False

    def at(self, drops: int, snr_db: float) -> Scores:
        return scores(drops, 16, self.interpolation, self.matched, **self.keys, snr_db=snr_db)


PANELS = {
    "Training, without surfaces": {name: Curve(keys | {"surfaces": 0}) for name, keys in SCHEMES.items()},
    "Training, with the weighted rule": {name: Curve(keys) for name, keys in SCHEMES.items()},
    "Surfaces, with GST": {name: Curve(keys) for name, keys in SURFACES.items()},
    "Receivers, with GST and no surfaces": {
        "LMMSE, bin-detector": Curve({"surfaces": 0}),
        "Spline, bin-detector": Curve({"surfaces": 0}, "spline"),
        "LMMSE, matched filter": Curve({"surfaces": 0}, "lmmse", True),
        "Spline, matched filter (paper)": Curve({"surfaces": 0}, "spline", True),
    },
}


def draw(drops: int, snrs_db: tuple[float, ...] = SNRS_DB) -> Figure:
    figure = Figure(figsize=(14, 7.6), layout="constrained")
    grid = figure.subplots(2, len(PANELS), sharex=True, sharey="row")
    for (top, bottom), (title, curves) in zip(grid.T, PANELS.items(), strict=True):
        for (name, curve), colour, marker in zip(curves.items(), COLOURS, "soD+", strict=True):
            print(f"{title}: {name}".ljust(70), end="\r", file=sys.stderr)
            nmse, ber, *_ = np.transpose([curve.at(drops, snr_db) for snr_db in snrs_db])
            style = {"color": colour, "marker": marker, "markersize": 5, "linestyle": "--" if marker == "+" else "-"}
            top.plot(snrs_db, decibels(nmse), label=name, **style)
            bottom.semilogy(snrs_db, np.where(ber > 0, ber, np.nan), **style)
        top.set_title(title)
        top.legend(loc="lower left", fontsize=9, frameon=False)
        bottom.set_xlabel("Mean SNR of the direct paths (dB)")
    for axes in grid.flat:
        axes.grid(alpha=0.3)
    grid[0, 0].set_ylim(bottom=-40)  # room for the legends
    grid[0, 0].set_ylabel("Channel error, NMSE (dB)")
    grid[1, 0].set_ylabel("Bit error rate")
    figure.supxlabel(
        f"8 radios of 4 antennas, 5 users, 16-QAM, λ = 0.5, {drops} drops. LMMSE interpolation and bin-detector "
        "unless named. Points without a bit error are left out.",
        fontsize=10,
    )
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=10, help="random placements of radios, users and surfaces")
    parser.add_argument("--radios", type=int, default=100, help="for the claims; the paper has 100")
    parser.add_argument("--plot", type=Path, help="also makes the curves, and writes them to this .png")
    options = parser.parse_args()
    if options.drops < 1 or not 2 <= options.radios <= 400:
        parser.error("give --drops 1 or more, and --radios 2 to 400")
    if options.plot and (options.plot.suffix != ".png" or not options.plot.parent.is_dir()):
        parser.error("give --plot a .png file in a folder that exists")
    for claim in Claims(options.drops, options.radios):
        print(f"{'holds' if claim.holds else 'FAILS'}  {claim.paper}\n       {claim.ours}", flush=True)
    if options.plot:
        draw(options.drops).savefig(options.plot, dpi=110)
        print(f"\n{'At 5 dB, with 8 radios':<70}\n{'':<34}{'NMSE (dB)':>10}{'BER':>10}")
        for title, curves in PANELS.items():
            print(title)
            for name, curve in curves.items():
                found = curve.at(options.drops, 5)
                print(f"  {name:<32}{decibels(found.nmse):>10.1f}{found.ber:>10.5f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
