"""A sweep as CSV."""

import csv
import dataclasses
import io

from .results import VERSION, Metric, Results

_FORMULA_STARTS = ("=", "+", "-", "@")


def spreadsheet(results: Results) -> str:
    text, design = io.StringIO(), results.design
    # Quotes keep a name in one cell where a spreadsheet splits at semicolons too.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    scores = [f"{metric}{end}" for metric in Metric for end in ("", "_low", "_high")]
    writer.writerow(["version", "flowgraph", "key", "value", "draws", "frames", *scores])
    for row in results.rows:
        value = row.point.value
        names = _inert(row.point.flowgraph), _inert(design.axis.key)
        numbers = (number for metric in Metric for number in dataclasses.astuple(row.estimates[metric]))
        cell = value.parsed if value.is_number else _inert(value.label)
        writer.writerow([VERSION, *names, cell, design.draws, row.frames, *numbers])
    return text.getvalue()


def _inert(text: str) -> str:
    """Text that no spreadsheet takes for a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) or text[:1].isspace() else text
