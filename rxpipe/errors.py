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
    by_lower_case = {name.lower(): name for name in names}
    for nearest in difflib.get_close_matches(wrong.lower(), by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[nearest]}'?"
    return f"Choose from: {', '.join(names)}." if names else "There are none to choose from."


def describe(error: BaseException, module: str = "") -> str:
    """An unexpected error on one line, with its innermost place in `module`'s package, or else in no library."""
    libraries = ("<", sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), str(Path(__file__).parent))
    package, own, outside = module.partition(".")[0], [], []
    for frame, line in traceback.walk_tb(error.__traceback__):
        file, name = frame.f_code.co_filename, str(frame.f_globals.get("__name__"))
        if file == module or (package != "rxpipe" and name.partition(".")[0] == package):
            own.append(f" ({file}, line {line})")
        elif not file.startswith(libraries):
            outside.append(f" ({file}, line {line})")
    return f"{type(error).__name__}: {error}{''.join((own or outside)[-1:])}"
