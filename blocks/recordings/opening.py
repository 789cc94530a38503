"""Finds out what a file is, by its first bytes where they tell and else by its name."""

import os
from pathlib import Path

from rxpipe import UsageError

from ..formats.names import FileNames
from .matlab import open_matlab_5, open_matlab_73
from .options import Options
from .plausible import check_type
from .raw import open_raw
from .recorded import Recorded
from .sigmf import open_sigmf


def open_file(name: str, options: Options) -> Recorded:
    path, names = Path(os.path.expanduser(name)), FileNames(name)
    if not os.path.isfile(path) or path.suffix.startswith(".sigmf-"):
        recorded = open_sigmf(names)
    else:
        with path.open("rb") as file:
            head = file.read(512)
        if head.startswith(b"MATLAB"):
            recorded = (open_matlab_73 if head.startswith(b"MATLAB 7.3") else open_matlab_5)(path, options)
        else:
            recorded = open_raw(path, options)
    if not recorded.stretches:
        raise UsageError(f"{recorded.path} holds no samples. Record or copy it again.")
    check_type(recorded)
    return recorded
