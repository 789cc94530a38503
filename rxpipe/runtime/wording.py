"""Parts of a run's summary, in words."""

from typing import Any

from ..air import Air


def figure(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def describe_air(air: Air) -> str:
    return (
        f"{air.radios} radios × {air.antennas} antennas, {air.users} users, {air.subcarriers} subcarriers, "
        f"{air.frame_blocks / air.frame_seconds:,.0f} blocks a second"
    )


def accuracy(summary: dict[str, Any]) -> str:
    channel_error = "" if summary["nmse_db"] is None else f", channel error {summary['nmse_db']:.1f} dB"
    return (
        f"{summary['ser']:.2%} symbol errors, {figure(summary.get('ber'), '.2%')} bit errors, "
        f"sum rate {figure(summary['sum_rate'], '.1f')}{channel_error}"
    )


def bursts(found: dict[str, Any]) -> str:
    first = found["first"][0]
    offsets = ", ".join(f"{hertz:+,.0f}" for hertz in first["carrier_offset_hz"])
    return (
        f"{found['found']:,} found; frame {first['frame']} at sample {first['start']:,}: match {first['match']:.2f}, "
        f"carrier offset {offsets} Hz, DC {first['dc_db']:.0f} dB"
    )


def _listed(rows: list[dict[str, Any]], key: str, form: str) -> str:
    return " ".join(figure(row[key], form) for row in rows)


def synchronisation(found: dict[str, Any]) -> list[tuple[str, str]]:
    radios, users, again = found["radios"], found["users"], found["locks"] - 1
    return [
        (
            "Preamble",
            f"first at sample {found['start_sample']:,}" + (f"; locks after losing it: {again}" * (again > 0)),
        ),
        ("Radios", f"delay {_listed(radios, 'delay_samples', 'z.1f')} samples"),
        ("", f"carrier {_listed(radios, 'carrier_hz', '+z.0f')} Hz"),
        ("", f"clock {_listed(radios, 'clock_ppm', '+z.1f')} ppm"),
        ("Users", f"delay {_listed(users, 'delay_samples', '+z.1f')} samples"),
        ("", f"carrier {_listed(users, 'carrier_hz', '+z.0f')} Hz"),
    ]


def counts(summary: dict[str, Any]) -> str:
    causes = ", ".join(f"{count:,} {cause}" for cause, count in summary["dropped_by_cause"].items())
    behind = summary["late_behind"]
    blame = f"; {max(behind, key=behind.get)} was behind" if behind else ""
    return "{delivered:,} delivered, {dropped:,} dropped".format(**summary["blocks"]) + (
        causes and f" ({causes}{blame})"
    )


def injected(found: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in found.items() if count) or "nothing"


def absences(summary: dict[str, Any]) -> str:
    radios = ", ".join(
        f"radio {radio} for {count:,}" for radio, count in enumerate(summary["absent_by_radio"]) if count
    )
    return f"{summary['blocks']['degraded']:,} of the delivered blocks; absent: {radios}"


def fronthaul(summary: dict[str, Any]) -> str:
    return "{scalars_per_block:,.1f} scalars, {bytes_per_block:,.0f} bytes per block".format(**summary["fronthaul"])


def latencies(summary: dict[str, Any]) -> str:
    return "median {p50:.2f} ms, p99 {p99:.2f} ms, worst {max:.2f} ms".format(**summary["latency_ms"])


def bounds(rates: dict[str, float]) -> str:
    return "bit/s/Hz by bound: " + ", ".join(f"{rate:.1f} {name.replace('_', '-')}" for name, rate in rates.items())


def outage(frames: list[int]) -> str:
    users = [f"user {user} for {count:,} frames" for user, count in enumerate(frames) if count]
    return ", ".join(users[:4]) + (f", and {len(users) - 4} more" if len(users) > 4 else "")
