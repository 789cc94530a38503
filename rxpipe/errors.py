"""The two ways in which a run goes wrong."""

import difflib
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path


class UsageError(Exception):
    """Bad input. The message names the cause and the fix; the command exits with 2."""


class RunError(Exception):
    """A block or a process failed; the command exits with 1."""


def suggestion(wrong: str, choices: Iterable[str]) -> str:
    """A sentence with the nearest choice, or with all of them if none is near."""
    names = sorted(choices)
    nearest = difflib.get_close_matches(wrong.lower(), names, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {', '.join(names)}." if names else "There are none to choose from."


def describe(error: BaseException) -> str:
    """An unexpected error on one line, with the innermost place that is in a block and not in a library."""
    libraries = ("<", sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), str(Path(__file__).parent))
    places = [place for place in traceback.extract_tb(error.__traceback__) if not place.filename.startswith(libraries)]
    where = f" ({places[-1].filename}, line {places[-1].lineno})" if places else ""
    return f"{type(error).__name__}: {error}{where}"
