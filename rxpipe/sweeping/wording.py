"""A sweep in words and cells, the same for the terminal and the plot."""

from .intervals import CONFIDENCE, FEWEST_DRAWS, Estimate
from .results import Metric, Results, Row

TITLES = {
    Metric.ser: "Symbol error rate",
    Metric.sum_rate: "Sum rate (bit/symbol)",
    Metric.nmse_db: "Channel error (dB)",
}
NO_ERRORS = "no errors"
_FORMS = {Metric.ser: "#.3g", Metric.sum_rate: ".1f", Metric.nmse_db: ".1f"}


def headings(results: Results) -> tuple[str, ...]:
    return ("Flowgraph", results.design.axis.key, *TITLES.values())


def cells(row: Row) -> tuple[str, ...]:
    return (row.point.flowgraph, row.point.value.label, *(_cell(metric, row.estimates[metric]) for metric in Metric))


def _cell(metric: Metric, estimate: Estimate) -> str:
    if estimate.mean is None:
        return "-"
    if metric is Metric.ser and estimate.mean == 0:
        return NO_ERRORS
    form = _FORMS[metric]
    interval = "" if estimate.high is None else f" [{estimate.low:{form}}, {estimate.high:{form}}]"
    return f"{estimate.mean:{form}}{interval}"


def caption(results: Results) -> list[str]:
    design, lengths = results.design, sorted({row.frames for row in results.rows})
    frames = f"{lengths[0]:,}" + f" to {lengths[-1]:,}" * (len(lengths) > 1) + " frame" + "s" * (lengths[-1] != 1)
    if design.draws == 1:
        lines = [f"One draw of {frames}, which gives no confidence intervals."]
    else:
        lines = [f"Means of {design.draws} draws of {frames}, with {100 * CONFIDENCE:.0f} % confidence intervals."]
    if 1 < design.draws < FEWEST_DRAWS:
        lines.append(f"With fewer than {FEWEST_DRAWS} draws the intervals are too narrow.")
    if keys := design.unequal_keys():
        lines.append(f"Not the same draws: the flowgraphs differ in {', '.join(keys)}.")
    return lines
