"""Checks a flowgraph, and makes its plan."""

import functools
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from ..air import Air
from ..block import Block, Sink, Source
from ..errors import UsageError, describe, suggestion
from ..message import Message
from ..settings import as_written
from .flowgraph import SHARED_TABLES, Flowgraph, RunSettings
from .instances import RADIO_WORKER, bands_of, edges_of, instances_of
from .plan import Node, Plan
from .radios import air_of_one_radio, check_crossing, check_per_radio, fronthaul_wires
from .registry import block_class, definition_of, is_held, locate
from .wiring import behind_front_end, block_names, wire_up

_DEFAULT_BLOCKS = {"source": "generator", "sink": "discard"}
_TIMING_KEYS = ("fft_size", "sample_rate")  # a recording unsets them with null


def make_plan(flowgraph: Flowgraph, realtime: bool = False, frames: int | None = None) -> Plan:
    """Raises UsageError for anything that can be found wrong before data flows."""
    names = block_names(flowgraph.connect)
    _check_names(names)
    run = RunSettings.from_table("run", flowgraph.table("run"))
    built = {name: _build(flowgraph, name) for name in names}
    nodes, blocks = {name: node for name, (node, _) in built.items()}, {name: b for name, (_, b) in built.items()}
    source_name, source = _only_source(blocks)
    air, connect = _air(flowgraph, source), flowgraph.connect
    if (front_end := source.front_end(air)) and front_end not in names:
        node, block = _build(flowgraph, front_end)
        if front_end in block_names(connect := behind_front_end(connect, source_name, front_end, block, blocks)):
            names, nodes[front_end], blocks[front_end] = [*names, front_end], node, block
    if front_end and front_end in nodes:
        nodes[front_end].front_end = True
    _check_tables(flowgraph, names)
    per_radio = {name for name in names if nodes[name].per_radio}
    for name in sorted(per_radio):
        check_per_radio(name, blocks[name], run.bands)
        if run.cluster:
            nodes[name].worker = RADIO_WORKER
    for name in (name for name in names if blocks[name].exchanges and name not in per_radio):
        raise UsageError(f"Block '{name}' talks to its like at other radios. Set {name}.per_radio = true.")
    airs = {name: air_of_one_radio(air) if name in per_radio else air for name in names}
    order, wires = wire_up(connect, blocks, airs)
    for wire in wires:
        check_crossing(wire, blocks, per_radio)
    for name in order:
        nodes[name].muted = flowgraph.muted and nodes[name].sink and _has_output(blocks[name])
        nodes[name].restartable = nodes[name].muted or blocks[name].can_restart(airs[name])
        gathers = any(wire.receiver == name and wire.sender in per_radio for wire in wires) and name not in per_radio
        nodes[name].needs_every_radio = gathers and not blocks[name].spares_radios
        if not nodes[name].muted:
            _check_block(name, blocks[name], airs[name])
    files = _checked_files(blocks)
    split = [name for name in order if blocks[name].splits and run.bands > 1]
    if run.bands > 1 and not split:
        _warn_once(f"run.bands has no effect, as no block of {flowgraph.name} splits into bands. Leave it out.")
    _check_cluster(flowgraph.name, run, bool(per_radio or split))
    for name in (name for name in (*per_radio, *split) if run.cluster and nodes[name].held):
        raise UsageError(f"Other hosts cannot load the class given for '{name}'. Name its module in {name}.block.")
    for name in split:
        if "worker" in flowgraph.table(name):
            raise UsageError(f"With run.bands, each band of '{name}' has its own worker. Leave {name}.worker out.")
    instances = instances_of([nodes[name] for name in order], wires, split, bands_of(air, run.bands), air.radios)
    fronthaul = fronthaul_wires(wires, blocks, per_radio)
    edges = [edge for wire in wires for edge in edges_of(wire, blocks[wire.receiver], instances, wire in fronthaul)]
    every = [node for name in order for node in instances[name]]
    return Plan(flowgraph.name, air.table(), run.table(), every, edges, realtime or source.is_live(), frames, files)


@functools.cache  # a profile or a sweep makes many plans
def _warn_once(text: str) -> None:
    logging.getLogger("rxpipe").warning("%s", text)


def _check_cluster(name: str, run: RunSettings, placeable: bool) -> None:
    if run.cluster is None:
        if run.groups:
            raise UsageError("run.groups counts the actors on a cluster. Give --cluster, or leave it out.")
    elif not placeable:
        raise UsageError(
            f"A cluster takes radios or bands, and {name} has neither apart. Set run.bands if it splits, or use a "
            "distributed flowgraph such as ducerc."
        )
    elif run.save_state or run.load_state:
        raise UsageError("A state cannot be saved or loaded on a cluster. Leave one of them out.")
    elif run.placement == "processes":
        raise UsageError("On a cluster, Ray makes the processes. Leave run.placement out, and set run.groups.")


def _has_output(sink: Block) -> bool:
    return bool(sink.files()) or hasattr(sink, "address")


def _check_names(names: list[str]) -> None:
    for name in set(names) & set(SHARED_TABLES):
        raise UsageError(f"A block cannot be named '{name}', as [{name}] has a meaning of its own. Rename it.")


def _check_tables(flowgraph: Flowgraph, names: list[str]) -> None:
    known = [*SHARED_TABLES, *names]
    for name in flowgraph.tables | flowgraph.overrides:
        if name not in known:
            raise UsageError(f"There is no table or connected block '{name}'. {suggestion(name, known)}")


def _build(flowgraph: Flowgraph, name: str) -> tuple[Node, Block]:
    table = flowgraph.table(name)
    kind, worker = str(table.pop("block", _DEFAULT_BLOCKS.get(name, name))), table.pop("worker", None)
    if not isinstance(per_radio := table.pop("per_radio", False), bool):
        raise UsageError(f"{name}.per_radio cannot be {as_written(per_radio)}. Set it to true or false.")
    location = locate(kind, flowgraph.folder)
    if "block" in flowgraph.overrides.get(name, {}) and not Path(location.rpartition(":")[0]).exists():
        location = locate(kind, Path())
    cls = block_class(location)
    _check_declarations(name, cls)
    if name == "source" and getattr(cls, "reads_traffic", False):
        table = flowgraph.tables.get("traffic", {}) | table | flowgraph.overrides.get("traffic", {})
        block = cls.from_table("traffic", table)
    elif name == "source" and "traffic" in flowgraph.overrides:
        raise UsageError("The traffic keys set up the generator, but the input is another source. Leave them out.")
    else:
        block = cls.from_table(name, table)
    roles = {"slow": cls.worker == "slow", "source": isinstance(block, Source), "sink": isinstance(block, Sink)}
    node = Node(
        name, location, table, str(worker or cls.worker), splits=cls.splits, per_radio=name if per_radio else ""
    )
    roles["learns"] = cls.save_state is not Block.save_state
    return replace(node, exchanges=cls.exchanges, held=is_held(location), definition=definition_of(cls), **roles), block


def _check_declarations(name: str, cls: type[Block]) -> None:
    for side in "inputs", "outputs":
        ports = getattr(cls, side)
        if not (
            isinstance(ports, dict) and all(isinstance(k, type) and issubclass(k, Message) for k in ports.values())
        ):
            raise UsageError(f"Block '{name}' must give its {side} as names and classes: {{\"frames\": Frames}}.")
    if not (isinstance(cls.gathers, tuple | list) and all(port in cls.inputs for port in cls.gathers)):
        raise UsageError(f"Block '{name}' must give `gathers` as a tuple of its inputs' names: (\"local\",).")


def _only_source(blocks: Mapping[str, Block]) -> tuple[str, Source]:
    sources = [(name, block) for name, block in blocks.items() if isinstance(block, Source)]
    if len(sources) != 1:
        raise UsageError(f"The flowgraph has {len(sources)} sources. Start it from one, such as 'source -> framer'.")
    return sources[0]


def _air(flowgraph: Flowgraph, source: Source) -> Air:
    overrides = flowgraph.overrides.get("air", {})
    merged = flowgraph.table("air") | source.air_settings() | overrides
    table = {key: value for key, value in merged.items() if value is not None or key not in _TIMING_KEYS}
    # Where the user gives the sample rate outright, the input's own word counts no more than its other keys do.
    stated = source.stated_sample_rate() if "fft_size" in table and "sample_rate" not in overrides else None
    if stated is not None and not table.keys() & {"slot_rate", "sample_rate"}:
        table["sample_rate"] = stated
    air = Air.from_table("air", table)
    if stated is not None and not air.has_rate(stated):
        raise UsageError(
            f"The input has {stated:,.0f} samples a second, but [air] makes it {air.stream_rate:,.0f}. Check "
            "air.fft_size and air.cyclic_prefix, and correct air.slot_rate or air.sample_rate. If the input is "
            f"wrong about its rate, add --set air.sample_rate={air.stream_rate:.10g}"
        )
    return air


def _check_block(name: str, block: Block, air: Air) -> None:
    try:
        block.check(air)
        if caveat := block.caveat(air):
            _warn_once(caveat)
    except UsageError as error:
        raise UsageError(str(error) if name in _DEFAULT_BLOCKS else f"Block '{name}': {error}") from None
    except Exception as error:
        raise UsageError(f"Block '{name}' failed its check: {describe(error, type(block).__module__)}") from None


def _checked_files(blocks: Mapping[str, Block]) -> list[str]:
    owners: dict[Any, str] = {}
    for name, block in blocks.items():
        for path in map(Path, block.files()):
            identity = (path.stat().st_dev, path.stat().st_ino) if path.exists() else path.resolve()
            if owners.setdefault(identity, name) != name:
                raise UsageError(f"Both '{owners[identity]}' and '{name}' use {path}. Give the output another name.")
    return [str(path) for block in blocks.values() for path in block.files()]
