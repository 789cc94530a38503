"""The `rxpipe` command, and how it ends."""

import io
import logging
import os
import sys

from ..errors import RunError, UsageError
from .commands import app
from .terminal import LogHandler, errors


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # an ASCII locale has no µ
    log = logging.getLogger("rxpipe")
    log.addHandler(LogHandler())
    log.setLevel(logging.DEBUG if os.environ.get("RXPIPE_DEBUG") else logging.INFO)
    try:
        app(prog_name="rxpipe")
    except (UsageError, RunError) as error:
        errors.print(f"Error: {error}")
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except OSError as error:
        errors.print(f"Error: {error}")
        os._exit(1)  # an ordinary exit would try the failed output again
    except KeyboardInterrupt:
        sys.exit(130)
