"""The files that share one name: a SigMF pair and what lies beside it."""

import os
from pathlib import Path

from rxpipe import UsageError


class FileNames:
    """From the name of the metadata file, of the data file, or the bare name."""

    def __init__(self, path: str) -> None:
        name = os.path.expanduser(path)
        stem, suffix = os.path.splitext(name)
        self.stem = stem if suffix in (".sigmf-meta", ".sigmf-data") else name
        self.meta = Path(f"{self.stem}.sigmf-meta")
        self.data = Path(f"{self.stem}.sigmf-data")
        self.truth = Path(f"{self.stem}.truth")
        self.variance = Path(f"{self.stem}.variance.f32")
        self.radios = Path(f"{self.stem}.radios.u8")
        self._bare = self.stem == name

    def all(self) -> list[Path]:
        return [self.meta, self.data, self.truth, self.variance, self.radios]

    def check_output(self, force: bool, how_to_force: str = "Add --force") -> None:
        """Raises UsageError unless these files may be written."""
        if not os.path.basename(self.stem) or (self._bare and os.path.isdir(self.stem)):
            example = os.path.join(self.stem, "out")
            raise UsageError(f"The output '{self.stem}' names a folder, not a file. Give a name such as {example}.")
        if self._bare and os.path.exists(self.stem) and not os.path.isfile(self.stem):
            raise UsageError(f"The output {self.stem} is a device, pipe or socket. Give a name for SigMF files.")
        _check_writable(self.all(), force, how_to_force)


class NpyNames:
    """From the name of the .npy file."""

    def __init__(self, path: str) -> None:
        self.data = Path(os.path.expanduser(path))
        self.blocks = self.data.with_suffix(".blocks.npy")
        self.variance = self.data.with_suffix(".variance.npy")
        self.radios = self.data.with_suffix(".radios.npy")
        self.about = self.data.with_suffix(".about.json")

    def all(self) -> list[Path]:
        return [self.data, self.blocks, self.variance, self.radios, self.about]

    def check_output(self, force: bool) -> None:
        _check_writable(self.all(), force, "Add --force")


def _check_writable(paths: list[Path], force: bool, how_to_force: str) -> None:
    folder = paths[0].parent
    if not os.path.isdir(folder):
        raise UsageError(f"The output's folder {folder} does not exist. Make it, or choose another.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise UsageError(f"The output's folder {folder} cannot be written to. Choose another.")
    for path in paths:
        if os.path.isdir(path):
            raise UsageError(f"{path} is a folder. Choose another name for the output.")
        if os.path.lexists(path) and not force:
            raise UsageError(f"{path} already exists. {how_to_force} to replace it, or choose another name.")
