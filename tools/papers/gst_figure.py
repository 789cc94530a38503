"""Sum rate against users, d and λ, in the paper's scenario."""

from pathlib import Path

from gst_measures import closed_form_rate, paper_air, simulated_rates
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rxpipe import Air

SCHEMES = {
    "gst": ("GST (d = 3 unless varied)", "#0072B2"),
    "superimposed": ("Superimposed (d = 6)", "#D55E00"),
    "regular-pilots": ("Regular pilots (d = 4 unless varied)", "#009E73"),
}
LEVELS = {
    1: {"linestyle": ":", "marker": "^", "markersize": 4},
    2: {"linestyle": "--", "marker": "x", "markersize": 4},
    3: {"linestyle": "none", "marker": "o", "markersize": 8, "markerfacecolor": "none"},
    4: {"linestyle": "-", "marker": "."},
}
ROWS = (
    "Closed form, as the paper defines the rate (levels 2 to 4 are one curve)",
    "Closed form, corrected: true signal, and the factor d / T (each user's output over a constant, as at level 2)",
    "Simulated with rxpipe's blocks, with d / T",
)


def sweeps(training: str) -> dict[str, dict[float, Air]]:
    counts = [6] if training == "superimposed" else range(1, 6)
    return {
        "Users K (λ = 0.5)": {users: paper_air(training, users) for users in (2, 3, 4, 5, 6, 8)},
        "Data symbols d (K = 4, λ = 0.5)": {symbols: paper_air(training, 4, symbols) for symbols in counts},
        "Pilot share λ (K = 4)": {share: paper_air(training, 4, share=share) for share in (0.1, 0.3, 0.5, 0.7, 0.9)},
    }


def draw(path: Path, closed_form_drops: int, drops: int) -> None:
    def curves(air: Air) -> list[dict[int, float]]:
        """For each row, the rate at each level."""

        def closed(definition: str, level: int) -> dict[int, float]:
            places = {1: "strongest radio", level: "centre"}
            return {n: closed_form_rate(air, definition, where, closed_form_drops) for n, where in places.items()}

        return [closed("printed", 4), closed("corrected", 2), dict(enumerate(simulated_rates(air, drops), 1))]

    figure = Figure(figsize=(10, 9.5), layout="constrained")
    rows = [part.subplots(1, 3, sharey=True) for part in figure.subfigures(3)]
    for training, (_, colour) in SCHEMES.items():
        for column, (label, airs) in enumerate(sweeps(training).items()):
            for row, points in zip(rows, zip(*map(curves, airs.values()), strict=True), strict=True):
                for level in points[0]:
                    row[column].plot(list(airs), [point[level] for point in points], color=colour, **LEVELS[level])
                row[column].set_xlabel(label)
    for row, title in zip(rows, ROWS, strict=True):
        row[0].figure.suptitle(title, fontsize=11)
        row[0].set_ylim(bottom=0)
        row[0].set_ylabel("Sum rate (bits per " + ("symbol)" if row is rows[0] else "sample)"))
        for axes in row:
            axes.grid(color="0.9")
            axes.spines[["top", "right"]].set_visible(False)
    keys = [Line2D([], [], color=colour, linewidth=4, label=name) for name, colour in SCHEMES.values()]
    keys += [Line2D([], [], color="0.2", label=f"Level {level}", **style) for level, style in LEVELS.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=7, frameon=False, fontsize=8.5, columnspacing=1)
    figure.savefig(path, dpi=110)
