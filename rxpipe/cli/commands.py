"""The commands and their options."""

import json
import logging
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import UsageError
from ..monitor.view import View
from ..profiling.trials import ENDLESS, Trials, can_replay
from ..runtime.endpoints import configured, generator_alone, transmitters_alone, use_input, use_output, use_run_options
from ..runtime.flowgraph import Flowgraph
from ..runtime.outcome import Outcome
from ..runtime.plan import Plan
from ..runtime.planner import make_plan
from ..runtime.state_checks import check_state
from ..runtime.supervisor import Watcher, run_plan
from ..sweeping.design import DEFAULT_DRAWS, DEFAULT_FRAMES, design_sweep
from ..sweeping.pool import run_sweep
from ..sweeping.results import Metric, gather
from .inspector import draw_survey, print_survey, recording_of
from .keygen import write_keys
from .listing import print_catalogue, print_plan
from .profiler import measure, write_reports
from .progress import live_progress, sweep_progress
from .reports import check_reports
from .summary import print_profile, print_summary, print_sweep
from .sweeper import check_plot, only_axis, write_sweep

app = typer.Typer(
    help="A streaming uplink receiver for cell-free massive MIMO. Start with: rxpipe run gevd",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_ENDPOINTS = "a file, tcp://HOST:PORT or ipc://PATH"
Name = Annotated[str, typer.Argument(metavar="FLOWGRAPH", help="A TOML file, or the name of a bundled one.")]
_INPUT_HELP = (
    f"Samples from {_ENDPOINTS}; from gnuradio+pull://, gnuradio+sub:// or srsran://HOST:PORT; or from soapy://ARGS. "
    "Repeat it to give one for each radio."
)
_OUTPUT_HELP = f"Estimates to {_ENDPOINTS}, or to gnuradio+push://HOST:PORT."
Inputs = Annotated[list[str] | None, typer.Option("--input", metavar="SRC", help=_INPUT_HELP)]
Output = Annotated[str | None, typer.Option("--output", metavar="DST", help=_OUTPUT_HELP)]
Frames = Annotated[int | None, typer.Option("--frames", metavar="N", min=1, max=2**50, help="Stop after N frames.")]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key, such as air.users=16.")
]
Realtime = Annotated[bool, typer.Option("--realtime", help="Keep to the air rate; drop rather than fall behind.")]
Json = Annotated[bool, typer.Option("--json", help="Print only the summary, as one JSON object.")]
Cluster = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use the Ray cluster at HOST:PORT, or a private one with 'local'.")
]
Force = Annotated[bool, typer.Option("--force", help="Replace an existing output.")]


@app.command()
def run(
    name: Name,
    inputs: Inputs = None,
    output: Output = None,
    frames: Frames = None,
    assignments: Assignments = None,
    realtime: Realtime = False,
    as_json: Json = False,
    force: Force = False,
    load_state: Annotated[str | None, typer.Option(metavar="FILE", help="Start from saved statistics.")] = None,
    save_state: Annotated[
        str | None, typer.Option(metavar="FILE", help="Save the learnt statistics, now and then and at the end.")
    ] = None,
    cluster: Cluster = None,
    monitor: Annotated[bool, typer.Option("--monitor", help="Serve a live view on loopback.")] = False,
    monitor_port: Annotated[
        int | None, typer.Option(metavar="PORT", min=1, max=65535, help="Serve it on this port, not on any free one.")
    ] = None,
) -> None:
    """Receive. The input is the traffic generator unless --input is given."""
    flowgraph = _prepared(name, assignments, inputs, output, force)
    use_run_options(flowgraph, load_state=load_state, save_state=save_state, force=force or None, cluster=cluster)
    plan = make_plan(flowgraph, realtime, frames)
    if not (monitor or monitor_port):
        _finish(_watched(plan), as_json)
        return
    from ..monitor.server import serving  # slow to import

    plan.monitored, view = True, View(plan)
    # The generator's few seconds would be over before the page is open. A run that writes files keeps its length.
    endless = can_replay(flowgraph) and not (
        frames or plan.files or "seconds" in flowgraph.overrides.get("traffic", {})
    )
    plan.frames = ENDLESS if endless else frames
    with serving(view, monitor_port or 0) as address:
        logging.getLogger("rxpipe").info("Live view: %s%s", address, " until Ctrl-C." * endless)
        outcome = _watched(plan, view.look)
    _finish(outcome, as_json)


@app.command()
def generate(
    name: Name,
    outputs: Annotated[
        list[str],
        typer.Option("--output", metavar="DST", help=f"Samples to {_ENDPOINTS}. Or a socket for each radio."),
    ],
    frames: Frames = None,
    assignments: Assignments = None,
    realtime: Realtime = False,
    as_json: Json = False,
    force: Force = False,
    transmit: Annotated[
        bool, typer.Option("--transmit", help="Write each user's own waveform instead, for a radio to play in a loop.")
    ] = False,
) -> None:
    """Run the traffic generator alone, to a recording or a socket."""
    if transmit and (frames or realtime):
        option = "--frames" if frames else "--realtime"
        raise UsageError(f"--transmit writes exactly air.period_frames frames, at once. Leave {option} out.")
    if transmit and len(outputs) > 1:
        raise UsageError("--transmit names each user's file after one --output. Give it once.")
    flowgraph = configured(name, assignments)
    flowgraph = (
        transmitters_alone(flowgraph, outputs[0], force) if transmit else generator_alone(flowgraph, outputs, force)
    )
    _finish(_watched(make_plan(flowgraph, realtime, frames)), as_json)


@app.command()
def profile(
    name: Name,
    inputs: Inputs = None,
    output: Output = None,
    frames: Frames = None,
    seconds: Annotated[
        float | None, typer.Option(metavar="S", min=0.01, max=1e6, help="Length of the reported run; 5 by default.")
    ] = None,
    assignments: Assignments = None,
    realtime: Annotated[bool, typer.Option("--realtime", help="Report the paced run, not the one flat out.")] = False,
    search: Annotated[bool, typer.Option(help="Find the widest band that runs without drops.")] = True,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a page with charts.")] = None,
    trace: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a timeline for Perfetto.")] = None,
    as_json: Json = False,
    force: Force = False,
    cluster: Cluster = None,
) -> None:
    """Measure throughput and latency, block by block."""
    flowgraph = _prepared(name, assignments, inputs, output, force)
    flowgraph.drop_state("profile")
    use_run_options(flowgraph, cluster=cluster)
    check_reports({"--html": html, "--trace": trace}, force, [name, *make_plan(flowgraph).files])
    with live_progress() as watch:
        measured = measure(Trials(watch), flowgraph, realtime, seconds, frames, search)
    try:
        if as_json:
            _print_json(measured.summary())
        else:
            print_profile(measured)
    finally:  # also if the reader of the output has left
        write_reports(measured, html, trace)
    if measured.main.interrupted:
        raise typer.Exit(130)


@app.command()
def sweep(
    names: Annotated[list[str], typer.Argument(metavar="FLOWGRAPH...", help="TOML files, or names of bundled ones.")],
    vary: Annotated[
        list[str], typer.Option(metavar="KEY=A,B,C", help="The key and its values, such as traffic.snr_db=0,10,20.")
    ],
    draws: Annotated[
        int, typer.Option(metavar="N", min=1, max=1000, help="Independent draws of the traffic for each point.")
    ] = DEFAULT_DRAWS,
    frames: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, max=2**50, help=f"Frames in a run; {DEFAULT_FRAMES} unless traffic.seconds is set."
        ),
    ] = None,
    assignments: Assignments = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=256, help="Runs at a time; one for each core by default.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the table as CSV.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a plot: .png, .svg or .pdf.")] = None,
    metric: Annotated[Metric, typer.Option(help="What the plot shows.")] = Metric.ser,
    as_json: Json = False,
    force: Force = False,
    cluster: Cluster = None,
) -> None:
    """Compare receivers on the same draws, over the values of one key."""
    check_plot(plot)
    check_reports({"--csv": csv, "--plot": plot}, force, names)
    design = design_sweep(names, only_axis(vary), assignments or (), draws, frames)
    with sweep_progress() as watch:
        results = gather(design, run_sweep(design, jobs, watch, cluster))
    try:
        if as_json:
            _print_json(results.summary())
        else:
            print_sweep(results)
    finally:
        write_sweep(results, csv, plot, metric)


@app.command()
def inspect(
    names: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="A recording, or one for each radio or antenna.")
    ],
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Describe the file, such as source.datatype=cs16."),
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the spectra: .png, .svg or .pdf.")] = None,
    as_json: Json = False,
    force: Force = False,
) -> None:
    """Show a recording's format, shape, levels, faults and spectrum."""
    check_plot(plot)
    recording = recording_of(names, assignments)
    check_reports({"--plot": plot}, force, [str(file) for file in recording.files()])
    survey = recording.survey()
    for warning in survey["warnings"]:
        logging.getLogger("rxpipe").warning("%s", warning)
    try:
        (_print_json if as_json else print_survey)(survey)
    finally:
        if plot:
            draw_survey(survey, ", ".join(Path(name).name for name in names[:2]) + ", …" * (len(names) > 2), plot)


@app.command("list")
def list_(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="One block, or air, traffic or run.")] = None,
) -> None:
    """Show the bundled flowgraphs, and the blocks with their ports and settings."""
    print_catalogue(name)


@app.command()
def check(
    name: Name, inputs: Inputs = None, output: Output = None, assignments: Assignments = None, force: Force = False
) -> None:
    """Validate and draw a flowgraph without running it."""
    flowgraph = _prepared(name, assignments, inputs, output, force)
    use_run_options(flowgraph, force=force or None)
    check_state(plan := make_plan(flowgraph))
    print_plan(plan)


@app.command()
def keygen(
    name: Annotated[str, typer.Argument(metavar="NAME", help="Writes NAME.key and NAME.key_secret.")],
) -> None:
    """Make the keys for one end of a socket.

    A sender takes sink.secret_key, and its receivers' .key files as sink.client_keys. A receiver takes
    source.secret_key, and its sender's .key file as source.server_key.
    """
    secret, public = write_keys(name)
    print(f"Keep {secret} on this machine, as its secret_key. Give {public} to the other end.")


def _prepared(
    name: str, assignments: list[str] | None, inputs: list[str] | None, output: str | None, force: bool
) -> Flowgraph:
    flowgraph = configured(name, assignments)
    use_input(flowgraph, inputs)
    use_output(flowgraph, output, "estimates", force)
    return flowgraph


def _watched(plan: Plan, look: Watcher = lambda _: None) -> Outcome:
    with live_progress() as progress:
        return run_plan(plan, lambda outcome: progress(plan.name, outcome) or look(outcome))


def _print_json(summary: dict[str, Any]) -> None:
    print(json.dumps(summary, default=lambda value: value.tolist()), flush=True)


def _finish(outcome: Outcome, as_json: bool) -> None:
    (_print_json if as_json else print_summary)(outcome.summary())
    if outcome.interrupted:
        raise typer.Exit(130)
