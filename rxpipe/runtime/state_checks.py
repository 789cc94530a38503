"""Whether a run can save its state where it is told to, and whether a saved state fits it."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import msgspec

from ..air import Air
from ..errors import UsageError
from ..settings import Settings, as_written
from .plan import Node, Plan
from .registry import block_class
from .state_file import BlockState, State, is_state, read_state

_FREE_AIR_KEYS = ("seed", "payload_seed", "period_frames")  # they change what is sent, and no statistic
AFRESH = "or start without the state"


def learners(plan: Plan, worker: str | None = None) -> list[Node]:
    return [node for node in plan.nodes if node.learns and not node.muted and worker in (None, node.worker)]


def blank_state(plan: Plan, worker: str | None = None) -> State:
    """What a state says of its run, or of one worker, without any arrays."""
    blocks = {}
    for node in learners(plan, worker):
        cls = block_class(node.location)
        band = {"band": list(node.band)} if node.band else {}
        blocks[node.name] = BlockState(cls.__name__, _every_key(cls(**node.settings)) | band, {})
    return State(_every_key(Air(**plan.air)), blocks)


def file_to_load(plan: Plan) -> Path | None:
    """A file that is also saved to need not be there yet, so that one command serves every start."""
    load, save = plan.run.get("load_state"), plan.run.get("save_state")
    if load is None or (save is not None and not os.path.exists(load) and same_file(load, save)):
        return None
    return Path(load)


def same_file(one: str, other: str) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other)
    return os.path.realpath(one) == os.path.realpath(other)


def check_state(plan: Plan) -> None:
    """All that can be found wrong before the blocks start."""
    names = [plan.run[key] for key in ("save_state", "load_state") if key in plan.run]
    if names and not learners(plan):
        raise UsageError(f"No block of {plan.name} has a state. Leave --save-state and --load-state out.")
    for name in names:
        if not name or "\0" in name:
            raise UsageError(f"{as_written(name)} cannot name the file of a state. Give a path.")
        if any(same_file(name, other) for other in plan.files):
            raise UsageError(f"{name} is an input or output of the run. Give the state a file of its own.")
    if "save_state" in plan.run:
        try:
            _check_target(Path(plan.run["save_state"]), plan.run["force"])
        except OSError as error:
            raise UsageError(f"Cannot write {plan.run['save_state']}: {error.strerror}. Choose another name.") from None
    if path := file_to_load(plan):
        check_fit(path, read_state(path), blank_state(plan))


def check_fit(path: Path, saved: State, wanted: State) -> None:
    _check_keys(path, "air", saved.air, {k: v for k, v in wanted.air.items() if k not in _FREE_AIR_KEYS})
    for name in sorted(saved.blocks.keys() ^ wanted.blocks.keys()):
        fault = "holds a state for" if name in saved.blocks else "holds no state for"
        raise UsageError(
            f"{path} {fault} block '{name}', so it is from another flowgraph. Run the one that saved it, {AFRESH}."
        )
    for name, block in wanted.blocks.items():
        if (kind := saved.blocks[name].kind) != block.kind:
            raise UsageError(f"In {path}, block '{name}' is a {kind}, not a {block.kind}. Use that block, {AFRESH}.")
        _check_keys(path, name.partition("[")[0], saved.blocks[name].settings, block.settings)


def _check_keys(path: Path, table: str, saved: dict[str, Any], wanted: dict[str, Any]) -> None:
    """A key that the file lacks is newer than the file."""
    for key, value in wanted.items():
        if saved.get(key, value) != value:
            then, now = ("unset" if each is None else as_written(each) for each in (saved[key], value))
            raise UsageError(f"{path} was saved with {table}.{key} {then}, but now it is {now}. Set it back, {AFRESH}.")


def _check_target(path: Path, force: bool) -> None:
    if path.exists() and not path.is_file():
        raise UsageError(f"{path} is a folder or a device. Give the state a file's name.")
    if path.exists() and not force and not is_state(path):
        raise UsageError(
            f"{path} exists, and is no state of this rxpipe. Choose another name, or replace it with --force."
        )
    folder = Path(os.path.realpath(path)).parent
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise UsageError(f"The folder {folder} is missing or cannot be written to. Choose another.")


def _every_key(settings: Settings) -> dict[str, Any]:
    """As they come back from a file."""
    unset = dict.fromkeys(field.name for field in dataclasses.fields(settings))
    return msgspec.json.decode(msgspec.json.encode(unset | settings.table()))
