"""The files that commands write beside their summary."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from ..errors import UsageError


def check_reports(paths: Mapping[str, Path | None], force: bool, inputs: Iterable[str] = ()) -> None:
    """`paths` are by option."""
    named = {option: path for option, path in paths.items() if path}
    if len({os.path.realpath(path) for path in named.values()}) < len(named):
        raise UsageError(f"{' and '.join(named)} name the same file. Give each its own.")
    for path in named.values():
        try:
            _check_report(path, force, inputs)
        except OSError as error:
            raise UsageError(f"Cannot write {path}: {error.strerror}. Choose another name.") from None


def _check_report(path: Path, force: bool, inputs: Iterable[str]) -> None:
    if path.is_dir():
        raise UsageError(f"{path} is a folder. Give a file's name.")
    if any(os.path.realpath(path) == os.path.realpath(name) for name in inputs):
        raise UsageError(f"{path} is an input or output of the run, and is never replaced. Choose another name.")
    if path.exists():
        if any(os.path.exists(name) and path.samefile(name) for name in inputs):
            raise UsageError(f"{path} is an input, and is never replaced. Choose another name.")
        if not force:
            raise UsageError(f"{path} exists. Choose another name, or replace it with --force.")
        if not os.access(path, os.W_OK):
            raise UsageError(f"{path} cannot be written to. Choose another name.")
    elif not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
        raise UsageError(f"The folder {path.parent} is missing or cannot be written to. Choose another.")
