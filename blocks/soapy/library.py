"""SoapySDR's C interface. Distributions build its Python binding for their own Python alone, so ctypes stands in."""

import ctypes.util
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import CDLL, POINTER, Structure, byref, c_bool, c_char_p, c_double, c_int, c_long, c_longlong, c_size_t
from ctypes import c_void_p as handle
from typing import Any

from rxpipe import UsageError

RX = 1
HAS_TIME = 4
TIMEOUT, OVERFLOW, NOT_SUPPORTED = -1, -4, -5

_ABI = "0.8"
_FILE = f"libSoapySDR.so.{_ABI}"


class DriverError(Exception):
    """What a driver threw."""


class _Range(Structure):
    _fields_ = [("least", c_double), ("most", c_double), ("step", c_double)]


class _Kwargs(Structure):
    _fields_ = [("size", c_size_t), ("keys", POINTER(c_char_p)), ("values", POINTER(c_char_p))]


_TEXTS, _RANGES, _LENGTH, _KWARGS = POINTER(c_char_p), POINTER(_Range), POINTER(c_size_t), POINTER(_Kwargs)
_CHANNEL = handle, c_int, c_size_t

# The result, and then the arguments.
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "_free": (None, handle),
    "_errToStr": (c_char_p, c_int),
    "_listModules": (_TEXTS, _LENGTH),
    "_getLoaderResult": (_Kwargs, c_char_p),
    "Strings_clear": (None, POINTER(_TEXTS), c_size_t),
    "Kwargs_fromString": (_Kwargs, c_char_p),
    "Kwargs_clear": (None, _KWARGS),
    "Device_lastStatus": (c_int,),
    "Device_lastError": (c_char_p,),
    "Device_makeStrArgs": (handle, c_char_p),
    "Device_unmake": (c_int, handle),
    "Device_getNumChannels": (c_size_t, handle, c_int),
    "Device_listClockSources": (_TEXTS, handle, _LENGTH),
    "Device_setClockSource": (c_int, handle, c_char_p),
    "Device_listTimeSources": (_TEXTS, handle, _LENGTH),
    "Device_setTimeSource": (c_int, handle, c_char_p),
    "Device_listSensors": (_TEXTS, handle, _LENGTH),
    "Device_readSensor": (POINTER(ctypes.c_char), handle, c_char_p),
    "Device_hasHardwareTime": (c_bool, handle, c_char_p),
    "Device_getHardwareTime": (c_longlong, handle, c_char_p),
    "Device_setHardwareTime": (c_int, handle, c_longlong, c_char_p),
    "Device_listAntennas": (_TEXTS, *_CHANNEL, _LENGTH),
    "Device_setAntenna": (c_int, *_CHANNEL, c_char_p),
    "Device_hasGainMode": (c_bool, *_CHANNEL),
    "Device_setGainMode": (c_int, *_CHANNEL, c_bool),
    "Device_getGainRange": (_Range, *_CHANNEL),
    "Device_setGain": (c_int, *_CHANNEL, c_double),
    "Device_getGain": (c_double, *_CHANNEL),
    "Device_getFrequencyRange": (_RANGES, *_CHANNEL, _LENGTH),
    "Device_setFrequency": (c_int, *_CHANNEL, c_double, _KWARGS),
    "Device_getFrequency": (c_double, *_CHANNEL),
    "Device_getBandwidthRange": (_RANGES, *_CHANNEL, _LENGTH),
    "Device_setBandwidth": (c_int, *_CHANNEL, c_double),
    "Device_getSampleRateRange": (_RANGES, *_CHANNEL, _LENGTH),
    "Device_setSampleRate": (c_int, *_CHANNEL, c_double),
    "Device_getSampleRate": (c_double, *_CHANNEL),
    "Device_getStreamFormats": (_TEXTS, *_CHANNEL, _LENGTH),
    "Device_setupStream": (handle, handle, c_int, c_char_p, POINTER(c_size_t), c_size_t, _KWARGS),
    "Device_getStreamMTU": (c_size_t, handle, handle),
    "Device_activateStream": (c_int, handle, handle, c_int, c_longlong, c_size_t),
    "Device_readStream": (c_int, handle, handle, handle, c_size_t, POINTER(c_int), POINTER(c_longlong), c_long),
    "Device_deactivateStream": (c_int, handle, handle, c_int, c_longlong),
    "Device_closeStream": (c_int, handle, handle),
}


class Library:
    """Every call releases the interpreter lock."""

    def __init__(self, file: str) -> None:
        library = CDLL(file)
        library.SoapySDR_getABIVersion.restype = c_char_p
        abi = library.SoapySDR_getABIVersion().decode()
        if abi.partition("-")[0] != _ABI:  # builds between releases add a dash and a number
            raise UsageError(
                f"{file} is SoapySDR with ABI {abi}, but rxpipe calls ABI {_ABI}. Install SoapySDR {_ABI}, and "
                "name its folder in LD_LIBRARY_PATH if the system's is another."
            )
        self._functions = {name: library[f"SoapySDR{name}"] for name in _SIGNATURES}
        for name, (result, *arguments) in _SIGNATURES.items():
            self._functions[name].restype, self._functions[name].argtypes = result, arguments
        self.read_stream = self._functions["Device_readStream"]

    def call(self, method: str, *arguments: Any) -> Any:
        """A device's method. Raises DriverError if it throws."""
        encoded = (each.encode(errors="surrogateescape") if isinstance(each, str) else each for each in arguments)
        result = self._functions[f"Device_{method}"](*encoded)
        if self._functions["Device_lastStatus"]():
            raise DriverError(self._last_error())
        return result

    def text(self, method: str, *arguments: Any) -> str:
        pointer = self.call(method, *arguments)
        text = _decoded(ctypes.string_at(pointer))
        self._functions["_free"](pointer)
        return text

    def texts(self, method: str, *arguments: Any) -> list[str]:
        length = c_size_t()
        return self._taken(self.call(method, *arguments, byref(length)), length)

    def ranges(self, method: str, *arguments: Any) -> list[tuple[float, float]]:
        length = c_size_t()
        pointer = self.call(method, *arguments, byref(length))
        ranges = [(each.least, each.most) for each in pointer[: length.value]]
        self._functions["_free"](pointer)
        return ranges

    @contextmanager
    def kwargs(self, markup: str) -> Iterator[_Kwargs]:
        kwargs = self._functions["Kwargs_fromString"](markup.encode(errors="surrogateescape"))
        try:
            yield kwargs
        finally:
            self._functions["Kwargs_clear"](kwargs)

    def drivers(self) -> dict[str, str]:
        """The drivers of the modules loaded so far, each with why it failed to load, if it did. It seeks no device."""
        length = c_size_t()
        found: dict[str, str] = {}
        for module in self._taken(self._functions["_listModules"](byref(length)), length):
            result = self._functions["_getLoaderResult"](module.encode())
            found |= {_decoded(result.keys[i]): _decoded(result.values[i]) for i in range(result.size)}
            self._functions["Kwargs_clear"](result)
        return found

    def explain(self, code: int) -> str:
        """A stream's return code. Ask at once, and on the thread that got it."""
        name, thrown = _decoded(self._functions["_errToStr"](code)), self._last_error()
        return f"{name}: {thrown}" if thrown else name

    def _last_error(self) -> str:
        return " ".join(_decoded(self._functions["Device_lastError"]()).split()).rstrip(".")

    def _taken(self, pointer: Any, length: c_size_t) -> list[str]:
        texts = [_decoded(each) for each in pointer[: length.value]]
        self._functions["Strings_clear"](byref(pointer), length)
        return texts


@functools.cache
def load() -> Library:
    try:
        return Library(_FILE)
    except OSError:
        try:
            return Library(ctypes.util.find_library("SoapySDR") or _FILE)
        except OSError as error:
            raise UsageError(
                f"soapy:// needs the SoapySDR library ({error}). Install it and the module for your radio; on Debian "
                f"or Ubuntu: apt install --no-install-recommends libsoapysdr{_ABI} soapysdr{_ABI}-module-NAME"
            ) from None


def _decoded(text: bytes) -> str:
    return text.decode(errors="replace")
