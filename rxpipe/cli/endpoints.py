"""Turns the command line's options into changes to a flowgraph."""

from ..errors import UsageError
from ..runtime.flowgraph import Flowgraph, load_flowgraph
from ..runtime.wiring import block_names

_SOCKETS = ("tcp://", "ipc://")


def configured(name: str, assignments: list[str] | None) -> Flowgraph:
    flowgraph = load_flowgraph(name)
    for assignment in assignments or ():
        flowgraph.set(assignment)
    return flowgraph


def use_input(flowgraph: Flowgraph, inputs: list[str] | None) -> None:
    if not inputs:
        return
    if len(inputs) > 1:
        raise UsageError("One input for each radio is not supported. Give one --input that holds every antenna.")
    source = inputs[0]
    table = {"block": "socket", "address": source} if _is_socket(source) else {"block": "recording", "path": source}
    _replace(flowgraph, "source", "--input", table)


def use_output(flowgraph: Flowgraph, output: str | None, content: str, force: bool) -> None:
    """`content` is "estimates" or "iq"."""
    if output is None:
        if force and "path" in flowgraph.table("sink"):
            flowgraph.set("sink.force=true")
    elif _is_socket(output):
        _replace(flowgraph, "sink", "--output", {"block": f"{content}-socket", "address": output})
    else:
        _replace(flowgraph, "sink", "--output", {"block": f"{content}-file", "path": output, "force": force})


def generator_alone(flowgraph: Flowgraph, output: str, force: bool) -> Flowgraph:
    """The flowgraph's air and traffic, sent straight to the output."""
    receiver = set(block_names(flowgraph.connect)) - {"source", "sink"}
    for name in receiver & flowgraph.overrides.keys():
        raise UsageError(f"'generate' runs no receiver, so the keys of '{name}' do nothing. Leave them out.")
    connect = ["source -> framer -> sink", *([] if _is_socket(output) else ["source -> sink"])]
    tables = {name: flowgraph.tables.get(name, {}) for name in ("air", "traffic", "source")}
    tables["run"] = {key: value for key, value in flowgraph.tables.get("run", {}).items() if key != "bands"}
    alone = Flowgraph(flowgraph.name, connect, tables, folder=flowgraph.folder, overrides=flowgraph.overrides)
    use_output(alone, output, "iq", force)
    return alone


def _is_socket(endpoint: str) -> bool:
    if "://" in endpoint and not endpoint.startswith(_SOCKETS):
        scheme = endpoint.partition("://")[0]
        raise UsageError(f"'{scheme}://' is not supported. Give a SigMF file's path, tcp://HOST:PORT or ipc://PATH.")
    return endpoint.startswith(_SOCKETS)


def _replace(flowgraph: Flowgraph, name: str, option: str, table: dict) -> None:
    if name not in block_names(flowgraph.connect):
        raise UsageError(f"{option} replaces the block '{name}', which this flowgraph lacks. Give one that name.")
    for key in table.keys() & flowgraph.overrides.get(name, {}).keys() - {"force"}:
        raise UsageError(f"{option} and --set {name}.{key} both say what '{name}' is. Give one.")
    flowgraph.tables[name] = table
