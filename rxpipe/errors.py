"""The two ways in which a run goes wrong."""

import difflib
from collections.abc import Iterable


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
