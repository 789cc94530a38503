"""A run's summary, for people."""

from typing import Any

from .terminal import figure, print_table, results


def print_summary(summary: dict[str, Any]) -> None:
    if users := summary.get("users"):
        print_table(
            ("User", "SINR (dB)", "Symbol errors", "Rate (bit/symbol)"),
            (
                (str(number), figure(user["sinr_db"], ".1f"), figure(user["ser"], ".2%"), figure(user["rate"], ".2f"))
                for number, user in enumerate(users)
            ),
        )
    for label, text in summary_lines(summary):
        results.print(f"{label:<11}{text}", soft_wrap=True)


def summary_lines(summary: dict[str, Any]) -> list[tuple[str, str]]:
    blocks, lines = summary["blocks"], []
    if summary.get("ser") is not None:
        lines.append(("Accuracy", accuracy(summary)))
    lines.append(("Blocks", f"{blocks['delivered']:,} delivered, {blocks['dropped']:,} dropped{_causes(summary)}"))
    if blocks["delivered"]:
        stream, wall = summary["stream_seconds"], summary["wall_seconds"]
        rate, cpu = blocks["delivered"] / wall, 1e6 * summary["cpu_seconds"] / blocks["delivered"]
        speed = f"{stream:.3g} s of stream in {wall:.3g} s, {rate:,.0f} blocks/s, {cpu:.1f} µs of CPU each"
        latency = "median {p50:.2f} ms, p99 {p99:.2f} ms, worst {max:.2f} ms".format(**summary["latency_ms"])
        lines += [("Speed", speed), ("Latency", latency)]
    return lines


def accuracy(summary: dict[str, Any]) -> str:
    channel_error = "" if summary["nmse_db"] is None else f", channel error {summary['nmse_db']:.1f} dB"
    return (
        f"{summary['ser']:.2%} symbol errors, sum rate {figure(summary['sum_rate'], '.1f')}{channel_error}, "
        f"after {summary['warmup_blocks']:,} blocks"
    )


def _causes(summary: dict[str, Any]) -> str:
    causes = [f"{count:,} {cause}" for cause, count in summary["dropped_by_cause"].items()]
    behind = summary["late_behind"]
    blame = f"; behind: {max(behind, key=behind.get)}" if behind else ""
    return f" ({', '.join(causes)}{blame})" if causes else ""
