"""The two streams of the terminal. Results go to one, and everything else to the other."""

import logging
from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Table

# Names come from users' files, so brackets in them are not markup.
results = Console(markup=False, highlight=False, emoji=False, width=None if Console().is_terminal else 120)
errors = Console(markup=False, highlight=False, emoji=False, stderr=True, soft_wrap=True)


class LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        errors.print(("Warning: " if record.levelno >= logging.WARNING else "") + self.format(record))


def print_table(headings: Iterable[str], rows: Iterable[Iterable[str]], text_columns: int = 1) -> None:
    """The columns after the first `text_columns` hold numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for number, heading in enumerate(headings):
        table.add_column(heading, justify="left" if number < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    results.print(table)
    results.print()
