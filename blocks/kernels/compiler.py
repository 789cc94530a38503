"""Compiles kernels for fixed signatures, and caches them on disk."""

import fcntl
import functools
import hashlib
import itertools
import logging
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import numpy.ma  # Numba would import it on the first call, inside the stream.
from numba.core import caching
from numba.core.runtime import rtsys

log = logging.getLogger("rxpipe")

# Kernels allocate nothing, so reference counting is off.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_loading = threading.Lock()

INTEGER = (numba.int64,)
UNSIGNED = (numba.uint64,)
REAL = (numba.float64,)


def reads(dtypes: Any, dimensions: int) -> tuple[Any, ...]:
    """An array argument that may be read-only. A tuple of types compiles the kernel for each."""
    each = dtypes if isinstance(dtypes, tuple) else (dtypes,)
    return tuple(numba.types.Array(numba.from_dtype(np.dtype(d)), dimensions, "C", readonly=True) for d in each)


def writes(dtype: Any, dimensions: int) -> tuple[Any, ...]:
    return (numba.types.Array(numba.from_dtype(np.dtype(dtype)), dimensions, "C"),)


def inline(function: Callable[..., Any]) -> Any:
    """A helper that is compiled into the kernels that call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


@functools.cache
def _sources_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


@functools.cache
def _announce_compiling() -> None:
    log.info("Compiling the kernels for this processor. Later runs load them from the cache.")


class _Cache(caching.FunctionCache):
    """Numba's cache, stale after an edit to any kernel file and safe with several processes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _sources_digest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first set up its whole compiler, which takes far longer than loading every kernel.
        rtsys.initialize(context)
        compiled = None
        with self._guard_against_spurious_io_errors():
            compiled = self._load_overload(signature, context)
        if compiled is None:
            _announce_compiling()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            self._impl.locator.ensure_cache_path()
            with open(Path(self.cache_path) / "kernels.lock", "w") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                super().save_overload(signature, compiled)
        except OSError as error:
            log.debug("Kernel not cached: %s", error)


class Kernel:
    """A function compiled on `load` or first call, and never again for other argument types."""

    def __init__(self, function: Callable[..., None], arguments: tuple[tuple[Any, ...], ...]) -> None:
        self._function = function
        self._arguments = arguments
        self._compiled: Any = None

    def load(self) -> None:
        with _loading:
            if self._compiled is not None:
                return
            compiled = numba.njit(**_OPTIONS)(self._function)
            try:
                compiled._cache = _Cache(self._function)
            except RuntimeError:  # Numba found no folder that it may write to.
                _announce_compiling()
            for signature in itertools.product(*self._arguments):
                compiled.compile(signature)
            compiled.disable_compile()
            self._compiled = compiled

    def __call__(self, *arguments: Any) -> None:
        if self._compiled is None:
            self.load()
        self._compiled(*arguments)


def kernel(*arguments: tuple[Any, ...]) -> Callable[[Callable[..., None]], Kernel]:
    return lambda function: Kernel(function, arguments)


def load_kernels(*groups: tuple[Kernel, ...]) -> None:
    for each in itertools.chain(*groups):
        each.load()
