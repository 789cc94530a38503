"""What `rxpipe inspect` finds out, and how it is printed and drawn."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import UsageError
from ..runtime.flowgraph import Flowgraph
from ..runtime.registry import block_class, locate
from .terminal import print_table, results

_COLUMNS, _ROWS = 64, 8
_MOST_RANGE_DB = 80
_GAPS_SHOWN = 8


def recording_of(names: list[str], assignments: list[str] | None) -> Any:
    """The `recording` block, which knows the formats."""
    flowgraph = Flowgraph("inspect", [], {})
    for assignment in assignments or ():
        if not assignment.strip().startswith("source.") or assignment.strip().startswith("source.path"):
            raise UsageError(
                f"'inspect' takes only keys that describe the file, such as source.datatype: not {assignment}"
            )
        flowgraph.set(assignment)
    return block_class(locate("recording", Path())).from_table("source", flowgraph.table("source") | {"path": names})


def print_survey(survey: dict[str, Any]) -> None:
    rate, samples, examined = survey["sample_rate"], survey["samples"], survey["examined_samples"]
    lines = {
        "Format": f"{survey['format']}, {survey['datatype']}",
        "Shape": f"{samples:,} samples × {survey['channels']} antenna{'s' * (survey['channels'] > 1)}",
        "Rate": f"{rate:,.0f} samples a second, so {survey['seconds']:.4g} s" if rate else "not stated",
        "Air": ", ".join(f"{key}={value}" for key, value in survey["air"].items()),
        "Gaps": _gaps_in_words(survey),
        "Examined": "every sample" if examined == samples else f"{examined:,} samples, spread over the recording",
    }
    for heading, text in lines.items():
        if text:
            results.print(f"{heading:10}{text}")
    results.print()
    rows = [
        (str(number), _state(each), *(_level(each[key]) for key in ("level_db", "peak_db", "dc_db")), _share(each))
        for number, each in enumerate(survey["antennas"])
    ]
    print_table(("Antenna", "State", "Level, dBFS", "Peak, dBFS", "DC, dBFS", "Clipped"), rows, text_columns=2)
    for line in _spectrum_lines(survey):
        results.print(line)


def draw_survey(survey: dict[str, Any], title: str, path: Path) -> None:
    from matplotlib.figure import Figure  # slow to import

    power, (scale, unit) = _power_db(survey), _frequency_unit(survey)
    frequencies, count = np.array(survey["spectrum"]["frequencies"]) / scale, len(power)
    figure = Figure(figsize=(8, 6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    for number, row in enumerate(power):
        top.plot(frequencies, row, color="0.75", linewidth=0.6, label=None if number else "Each antenna")
    top.plot(frequencies, _mean_db(power), color="C0", label="Mean")
    top.set(ylabel="Power in a bin, dBFS")
    top.set_title(title, parse_math=False)
    top.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    mesh = bottom.pcolormesh(frequencies, np.arange(count), np.ma.masked_invalid(power), rasterized=True)
    bottom.set(xlabel=f"Frequency, {unit}", ylabel="Antenna", ylim=(count - 0.5, -0.5))
    bottom.set_yticks(range(0, count, -(-count // 16)))
    for number, antenna in enumerate(survey["antennas"]):
        if antenna["level_db"] is None:
            bottom.text(frequencies.mean(), number, "dead", ha="center", va="center", color="C3", fontsize=8)
    figure.colorbar(mesh, ax=bottom, label="dBFS")
    figure.savefig(path, dpi=130)


def _gaps_in_words(survey: dict[str, Any]) -> str:
    shown = [
        f"{'an unknown number' if gap['samples'] is None else format(gap['samples'], ',')} from sample {gap['at']:,}"
        for gap in survey["gaps"][:_GAPS_SHOWN]
    ]
    more = survey["gap_count"] - len(shown)
    return f"missing: {'; '.join(shown)}{f'; and {more:,} more gaps' * bool(more)}" if shown else "none marked"


def _state(antenna: dict[str, Any]) -> str:
    faults = [antenna["state"]] * (antenna["state"] != "ok") + ["clips"] * bool(antenna["clipped"])
    return ", ".join(faults + [f"{100 * antenna['not_finite']:.2g} % not finite"] * bool(antenna["not_finite"])) or "ok"


def _level(decibels: float | None) -> str:
    return "-" if decibels is None else f"{decibels:.1f}"


def _share(antenna: dict[str, Any]) -> str:
    return f"{100 * antenna['clipped']:.3g} %"


def _power_db(survey: dict[str, Any]) -> NDArray[np.float64]:
    """[antenna, bin], with NaN where there is no power."""
    return np.array(survey["spectrum"]["power_db"], float)


def _mean_db(power_db: NDArray[np.float64]) -> NDArray[np.float64]:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(np.nan_to_num(10 ** (power_db / 10)).mean(0))


def _frequency_unit(survey: dict[str, Any]) -> tuple[float, str]:
    rate, unit = survey["sample_rate"], survey["spectrum"]["unit"]
    if unit != "Hz":
        return 1, unit
    return (1e6, "MHz") if rate >= 2e6 else (1e3, "kHz") if rate >= 2e3 else (1, "Hz")


def _spectrum_lines(survey: dict[str, Any]) -> list[str]:
    mean = _mean_db(_power_db(survey))
    if not np.isfinite(mean).any():
        return []
    columns = np.maximum.reduceat(mean, np.arange(_COLUMNS) * len(mean) // _COLUMNS)
    top = 5 * np.ceil(columns.max() / 5)
    step = np.ceil(np.clip(top - columns.min() + 1, 2 * _ROWS, _MOST_RANGE_DB) / _ROWS)
    shades = " ▁▂▃▄▅▆▇█" if results.encoding.startswith("utf") else " ...:::##"
    lines = ["Spectrum, in dBFS a bin, as the mean of the antennas"]
    for row in range(_ROWS):
        filled = np.clip((columns - top) / step + row + 1, 0, 1)
        lines.append(f"{top - row * step:5.0f} |{''.join(shades[round(8 * part)] for part in filled)}")
    scale, unit = _frequency_unit(survey)
    if unit == "subcarrier":
        return [*lines, f"{'':7}0{len(mean) - 1:>{_COLUMNS - 1}} {unit}"]
    edge, half = (survey["sample_rate"] or 1) / 2 / scale, _COLUMNS // 2
    return [*lines, f"{'':7}{-edge:<{half}.4g}0{edge:>{half - 1}.4g} {unit}"]
