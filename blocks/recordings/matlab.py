"""MATLAB's files: version 5, which `save` writes by default, and 7.3, which is HDF5."""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

from rxpipe import UsageError
from rxpipe.errors import RunError, suggestion

from ..formats.encodings import Encoding
from ..kernels.arrays import Array
from ..memory import require_room
from .arrays import Sliced, antennas_first, axis_in_words, parts_of
from .matlab_elements import check_parts, variables_in
from .options import Options
from .recorded import Recorded, Stretch

_CHUNK_CACHE = 2**26  # bytes; a compressed chunk that stays in it is unpacked once
_MOST_CHUNK_BYTES = 2**30


def open_matlab_5(path: Path, options: Options) -> Recorded:
    """The format cannot be read in parts, and limits a variable to 2 GB."""
    from scipy.io import loadmat  # slow to import, and seldom needed

    try:
        with path.open("rb") as file:
            # Of two with one name, SciPy takes the first.
            found = {each.name: each for each in reversed(list(variables_in(file))) if each.name}
            names = list(reversed(found))
            name = _chosen(path, names, [name for name in names if found[name].values > 1], options)
            require_room(found[name].loaded_bytes, f"The variable '{name}' of {path}", "Save it with -v7.3")
            check_parts(file, found[name])
        values = loadmat(path, variable_names=[name])[name]
    except UsageError:
        raise
    except Exception as error:  # SciPy raises many kinds
        raise _damaged(path, error) from None
    first = antennas_first(path, values.shape, options)
    by_time = values.T if first else values
    return Sliced(
        **_fields(path, "5", name, values.shape, first),
        encoding=Encoding(values.real.dtype),
        take=lambda start, count: parts_of(by_time[start : start + count]),
    )


def open_matlab_73(path: Path, options: Options) -> Recorded:
    import h5py  # slow to import, and seldom needed

    try:
        with h5py.File(path, "r", locking=False) as file:
            # A link could lead to any other file.
            own = (name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink))
            names = [name for name in own if not name.startswith("#")]
            name = _chosen(path, names, [name for name in names if _is_complex(file.get(name))], options)
            shape, dtype = file[name].shape[::-1], file[name].dtype  # MATLAB stores columns first
            _check_storage(path, name, file[name])
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise _damaged(path, error) from None
    first, part = antennas_first(path, shape, options), dtype["real"] if dtype.names else np.empty(0, dtype).real.dtype

    @functools.cache
    def dataset() -> Any:
        return h5py.File(path, "r", locking=False, rdcc_nbytes=_CHUNK_CACHE)[name]

    def take(start: int, count: int) -> Array:
        try:
            return parts_of(dataset()[start : start + count] if first else dataset()[:, start : start + count].T)
        except OSError as error:
            raise RunError(str(_damaged(path, error))) from None

    return Sliced(
        **_fields(path, "7.3", name, shape, first), encoding=Encoding(part), take=take, release=dataset.cache_clear
    )


def _check_storage(path: Path, name: str, dataset: Any) -> None:
    if dataset.external or dataset.is_virtual:
        raise UsageError(f"The variable '{name}' of {path} takes its values from other files. Save it with its own.")
    if (size := math.prod(dataset.chunks or ()) * dataset.dtype.itemsize) > _MOST_CHUNK_BYTES:
        raise UsageError(
            f"The variable '{name}' of {path} is stored in chunks of {size:,} bytes; the limit is "
            f"{_MOST_CHUNK_BYTES:,}. Save it with smaller chunks."
        )


def _is_complex(variable: Any) -> bool:
    """Whether it is a full array of complex numbers, and more than one."""
    if not hasattr(variable, "__array__") or variable.size < 2:
        return False
    dtype = variable.dtype
    return dtype.kind == "c" or (dtype.names == ("real", "imag") and dtype["real"].kind in "fiu")


def _chosen(path: Path, names: list[str], complex_ones: list[str], options: Options) -> str:
    if options.variable is not None:
        if options.variable not in names:
            raise UsageError(
                f"{path} has no variable '{options.variable}' (source.variable). {suggestion(options.variable, names)}"
            )
        if options.variable not in complex_ones:
            raise UsageError(
                f"The variable '{options.variable}' of {path} is real-valued or not a matrix, but a receiver needs "
                "I and Q. Set source.variable to a complex matrix, or save one with complex(I, Q)."
            )
        return options.variable
    if not complex_ones:
        raise UsageError(
            f"{path} holds no complex matrix: its variables ({', '.join(names) or 'none'}) are real-valued, "
            "structures or cells. A receiver needs I and Q: save the samples as one variable, with complex(I, Q)."
        )
    if len(complex_ones) > 1:
        raise UsageError(
            f"{path} holds several complex variables: {', '.join(complex_ones)}. Name the samples, as in "
            f"--set source.variable={complex_ones[0]}"
        )
    return complex_ones[0]


def _fields(path: Path, version: str, name: str, shape: tuple[int, ...], first: bool) -> dict[str, Any]:
    channels, length = shape if first else shape[::-1]
    return {
        "path": path,
        "format": f"MATLAB {version}, variable {name}",
        "channels": channels,
        "channels_from": axis_in_words(shape, first),
        "stretches": [Stretch(0, length)],
        "files": [path],
    }


def _damaged(path: Path, error: Exception) -> UsageError:
    return UsageError(f"{path} is cut short or damaged ({error}). Save or copy it again.")
