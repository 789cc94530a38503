"""Turns the command line's options into changes to a flowgraph."""

from ..errors import UsageError
from .flowgraph import Flowgraph, load_flowgraph
from .wiring import block_names

_SINKS = {"tcp": "socket", "ipc": "socket"}
_ESTIMATE_SINKS = _SINKS | {"gnuradio+push": "gnuradio"}
_SOURCES = _SINKS | {"gnuradio+pull": "gnuradio", "gnuradio+sub": "gnuradio", "srsran": "srsran", "soapy": "soapy"}
_TRANSMITTER_KEYS = ("seed", "sample_type")


def configured(name: str, assignments: list[str] | None) -> Flowgraph:
    flowgraph = load_flowgraph(name)
    for assignment in assignments or ():
        flowgraph.set(assignment)
    return flowgraph


def use_input(flowgraph: Flowgraph, inputs: list[str] | None) -> None:
    """Several inputs are of one kind, and in the order of the radios."""
    if not inputs:
        return
    kinds = [_kind_of(each, _SOURCES, "an input") or "recording" for each in inputs]
    if len(set(kinds)) > 1:
        raise UsageError(f"The inputs are of different kinds: {', '.join(dict.fromkeys(kinds))}. Give all of one.")
    key = "path" if kinds[0] == "recording" else "address"
    replace_block(flowgraph, "source", "--input", {"block": kinds[0], key: inputs[0] if len(inputs) == 1 else inputs})


def use_output(flowgraph: Flowgraph, output: str | None, content: str, force: bool) -> None:
    """`content` is "estimates", "iq" or "waveform"."""
    if output is None:
        if force and "path" in flowgraph.table("sink"):
            flowgraph.set("sink.force=true")
    elif kind := _kind_of(output, _ESTIMATE_SINKS if content == "estimates" else _SINKS, "an output"):
        replace_block(flowgraph, "sink", "--output", {"block": f"{content}-{kind}", "address": output})
    else:
        kind = "npy" if content == "estimates" and output.endswith(".npy") else "file"
        replace_block(flowgraph, "sink", "--output", {"block": f"{content}-{kind}", "path": output, "force": force})


def use_run_options(flowgraph: Flowgraph, **given: str | bool | None) -> None:
    """Options that stand for the `[run]` keys of their names."""
    for key, value in given.items():
        if value is not None and flowgraph.overrides.setdefault("run", {}).setdefault(key, value) != value:
            raise UsageError(f"--{key.replace('_', '-')} and --set run.{key} differ. Give one.")


def generator_alone(flowgraph: Flowgraph, outputs: str | list[str], force: bool) -> Flowgraph:
    """The flowgraph's air and traffic, sent straight to the output. Several are sockets, in the order of the radios."""
    output, *others = [outputs] if isinstance(outputs, str) else outputs
    if others and not all(_kind_of(each, _SINKS, "an output") for each in outputs):
        raise UsageError("A recording holds all radios. Give --output once, or give a socket for each radio.")
    flowgraph.drop_state("generate")
    receiver = set(block_names(flowgraph.connect)) - {"source", "sink"}
    for name in receiver & flowgraph.overrides.keys():
        raise UsageError(f"'generate' runs no receiver, so the keys of '{name}' do nothing. Leave them out.")
    generates = flowgraph.table("source").get("block", "generator") in ("generator", "replay")
    # The second line takes the truth to a file, and the generator's faults past the framer.
    connect = ["source -> framer -> sink", *(["source -> sink"] if generates or "://" not in output else [])]
    tables = {name: flowgraph.tables.get(name, {}) for name in ("air", "traffic", "source")}
    # A file takes the time domain as it is. Our messages carry slots, so a socket gets them through the front end.
    if in_time := "fft_size" in flowgraph.table("air") and generates and "://" not in output:
        connect = ["source -> sink"]
    elif "ofdm" in flowgraph.tables and "ofdm" not in receiver:
        tables["ofdm"] = flowgraph.tables["ofdm"]
    placing = "bands", "cluster", "groups"
    tables["run"] = {key: value for key, value in flowgraph.tables.get("run", {}).items() if key not in placing}
    alone = Flowgraph(flowgraph.name, connect, tables, folder=flowgraph.folder, overrides=flowgraph.overrides)
    use_output(alone, output, "waveform" if in_time else "iq", force)
    if others:
        alone.tables["sink"]["address"] = outputs
    return alone


def transmitters_alone(flowgraph: Flowgraph, output: str, force: bool) -> Flowgraph:
    """The flowgraph's air, as a file for each user to play."""
    if "://" in output:
        raise UsageError("--transmit writes a file for each user. Give --output a name for them, such as tx.")
    for name, table in flowgraph.overrides.items():
        for key in table:
            if name != "air" and not (name == "traffic" and key in _TRANSMITTER_KEYS):
                raise UsageError(
                    f"--transmit writes what users send, before any channel, so {name}.{key} does nothing. "
                    "Leave it out."
                )
    traffic = {key: value for key, value in flowgraph.table("traffic").items() if key in _TRANSMITTER_KEYS}
    tables = {"air": flowgraph.table("air"), "traffic": traffic, "source": {"block": "transmitter"}}
    tables["sink"] = {"block": "transmit-files", "path": output, "force": force}
    return Flowgraph(flowgraph.name, ["source -> sink"], tables, folder=flowgraph.folder)


def _kind_of(endpoint: str, kinds: dict[str, str], role: str) -> str | None:
    """None for a path."""
    scheme, found, _ = endpoint.partition("://")
    if found and scheme not in kinds:
        raise UsageError(f"'{scheme}://' is not supported as {role}. Give a path, or one of {'://, '.join(kinds)}://.")
    return kinds[scheme] if found else None


def replace_block(flowgraph: Flowgraph, name: str, option: str, table: dict) -> None:
    if name not in block_names(flowgraph.connect):
        raise UsageError(f"{option} replaces the block '{name}', which this flowgraph lacks. Give one that name.")
    for key in table.keys() & flowgraph.overrides.get(name, {}).keys() - {"force"}:
        raise UsageError(f"{option} and --set {name}.{key} both say what '{name}' is. Give one.")
    flowgraph.tables[name] = table
