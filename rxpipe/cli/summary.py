"""Summaries of runs, profiles and sweeps, for people."""

from typing import Any

from ..profiling import wording
from ..profiling.profile import Profile
from ..runtime.wording import (
    absences,
    accuracy,
    bounds,
    bursts,
    counts,
    describe_air,
    figure,
    fronthaul,
    injected,
    latencies,
    outage,
    synchronisation,
)
from ..sweeping import wording as sweep_wording
from ..sweeping.results import Results
from .terminal import print_table, results


def print_summary(summary: dict[str, Any]) -> None:
    if isinstance(users := summary.get("users"), list) and "warmup_blocks" in summary:
        print_table(
            ("User", "SINR (dB)", "Symbol errors", "Rate (bit/symbol)"),
            (
                (str(number), figure(user["sinr_db"], ".1f"), figure(user["ser"], ".2%"), figure(user["rate"], ".2f"))
                for number, user in enumerate(users)
            ),
        )
    if isinstance(summary.get("evm_db"), list) and "stated_error_db" in summary:
        print_table(
            ("User", "EVM (dB)", "Stated error (dB)"),
            (
                (str(number), figure(evm, ".1f"), figure(stated, ".1f"))
                for number, (evm, stated) in enumerate(zip(summary["evm_db"], summary["stated_error_db"], strict=True))
            ),
        )
    lines = [("Accuracy", accuracy(summary))] if summary.get("ser") is not None and "warmup_blocks" in summary else []
    if isinstance(found := summary.get("bursts"), dict) and found.get("first"):
        lines.append(("Frames", bursts(found)))
    if isinstance(found := summary.get("synchronisation"), dict) and found.get("locks"):
        lines += synchronisation(found)
    if isinstance(found := summary.get("injected"), dict) and "lost_blocks" in found:
        lines.append(("Injected", injected(found)))
    if isinstance(found := summary.get("bounds"), dict) and found.keys() == {"uplink", "downlink"}:
        lines += [(way.capitalize(), bounds(rates)) for way, rates in found.items()]
    if isinstance(found := summary.get("outage_frames"), list) and any(found):
        lines.append(("Outage", outage(found)))
    lines.append(("Blocks", counts(summary)))
    if summary["blocks"]["degraded"]:
        lines.append(("Degraded", absences(summary)))
    if restarts := summary.get("restarts"):
        lines.append(("Restarts", ", ".join(f"{count} of {worker}" for worker, count in restarts.items())))
    if delivered := summary["blocks"]["delivered"]:
        stream, wall, cpu = summary["stream_seconds"], summary["wall_seconds"], summary["cpu_seconds"]
        rate = f"{delivered / wall:,.0f} blocks/s, {1e6 * cpu / delivered:.1f} µs of CPU each"
        lines += [("Speed", f"{stream:.3g} s of stream in {wall:.3g} s: {rate}"), ("Latency", latencies(summary))]
        if "fronthaul" in summary:
            lines.append(("Fronthaul", fronthaul(summary)))
    if isinstance(files := summary.get("files"), list) and files:
        lines.append(("Files", " to ".join(dict.fromkeys([str(files[0]), str(files[-1])]))))
    _print_lines(lines)


def print_profile(profile: Profile) -> None:
    results.print(f"{profile.main.plan.name}: {describe_air(profile.main.air)}", soft_wrap=True)
    results.print(f"{wording.caption(profile)}:\n")
    print_table(wording.HEADINGS, (wording.cells(cost, profile.main) for cost in profile.costs()), text_columns=2)
    _print_lines(wording.findings(profile))
    results.print(f"\n{profile.bottleneck()[1]}", soft_wrap=True)


def print_sweep(sweep: Results) -> None:
    print_table(sweep_wording.headings(sweep), map(sweep_wording.cells, sweep.rows), text_columns=2)
    results.print("\n".join(sweep_wording.caption(sweep)), soft_wrap=True)


def _print_lines(lines: list[tuple[str, str]]) -> None:
    width = max((len(label) for label, _ in lines), default=0) + 2
    for label, text in lines:
        results.print(label.ljust(width) + text, soft_wrap=True)
