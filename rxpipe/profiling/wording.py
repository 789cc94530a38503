"""A profile in words and cells, the same for the terminal and the page."""

from ..runtime.outcome import Outcome
from ..runtime.wording import accuracy, counts, figure, fronthaul, latencies
from .profile import BlockCost, Profile

HEADINGS = (
    "Block",
    "Worker",
    "Working",
    "Awaits\ninput",
    "Awaits\noutput",
    "CPU\nµs/block",
    "Queue\nmean/max",
    "Sends\nMB/s",
)


def cells(cost: BlockCost, run: Outcome) -> tuple[str, ...]:
    shares = (f"{share:.0%}" for share in (cost.working, cost.waiting_for_input, cost.waiting_for_output))
    queue = "-" if cost.queue_max is None else f"{cost.queue_mean:.1f}/{cost.queue_max}"
    rate = cost.bytes_out / 1e6 / max(run.wall_seconds, 1e-9)
    return (cost.name, cost.worker, *shares, f"{cost.cpu_us_per_block:.2f}", queue, f"{rate:,.0f}")


def caption(profile: Profile) -> str:
    run = profile.main
    return f"{'Paced at the air rate' if run.plan.realtime else 'Flat out'} for {run.wall_seconds:.1f} s"


def findings(profile: Profile) -> list[tuple[str, str]]:
    summary, lines = profile.main.summary(), []
    if profile.flat_out:
        factor, cpu = figure(profile.realtime_factor, ".2f"), figure(profile.cpu_us_per_block, ".1f")
        lines.append(("Flat out", f"real-time factor {factor}, {cpu} µs of CPU per block"))
    if profile.paced:
        lines.append(("Paced", f"blocks: {counts(profile.paced.summary())}"))
    if (timed := profile.paced or profile.main).latency:
        lines.append(("Latency", latencies(timed.summary())))
    if profile.empty:
        lines.append(("Empty graph", latencies(profile.empty.summary())))
    if (widest := profile.widest_subcarriers) is not None:
        air = profile.main.air
        found = f"{widest:,} subcarriers without drops" if widest else "none runs without drops"
        full = air.fft_size and widest + air.block_subcarriers + air.skip_dc > air.fft_size
        lines.append(("Widest band", f"{found}, all that air.fft_size holds" if widest and full else found))
    if "fronthaul" in summary and profile.main.delivered:
        lines.append(("Fronthaul", fronthaul(summary)))
    if summary.get("ser") is not None:
        lines.append(("Symbols", accuracy(summary)))
    return lines
