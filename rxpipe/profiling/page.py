"""A profile as one HTML page that needs nothing else."""

import importlib.resources
from collections.abc import Iterable
from html import escape

from ..runtime.wording import describe_air
from .charts import distribution, over_time
from .diagram import diagram
from .profile import Profile
from .wording import HEADINGS, caption, cells, findings


def _row(tag: str, texts: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"


def page(profile: Profile) -> str:
    run, costs, (bottleneck, verdict) = profile.main, profile.costs(), profile.bottleneck()
    timed, title = profile.paced or run, escape(f"Profile of {run.plan.name}")
    since = "was due" if timed.plan.realtime else "arrived"
    style = importlib.resources.files(__package__).joinpath("page.css").read_text()
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{style}</style>
<h1>{title}</h1>
<p class="note">{describe_air(run.air)}</p>
<p class="verdict">{escape(verdict)}</p>
<dl>{"".join(f"<dt>{label}</dt><dd>{escape(text)}</dd>" for label, text in findings(profile))}</dl>
<h2>Load</h2>
<p class="note">{caption(profile)}. A row is a worker; colour and number give the share of the time that a block works.
<div class="wide">{diagram(run.plan.merged(), costs, bottleneck)}</div>
<div class="wide"><table>{_row("th", HEADINGS)}{"".join(_row("td", cells(cost, run)) for cost in costs)}</table></div>
<h2>Latency</h2>
<p class="note">From when a block's last slot {since} to when its estimates left.
<div class="charts">{distribution(timed, profile.empty)}{over_time(timed)}</div>
</html>
"""
