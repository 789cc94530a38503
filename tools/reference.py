"""Writes docs/reference.md from the blocks and messages themselves. A test checks that the page is current."""

import ast
import dataclasses
import inspect
import itertools
from collections.abc import Iterator
from pathlib import Path

from rxpipe import Air, Block, Message
from rxpipe.blocks import messages
from rxpipe.cli.listing import default_of, ports_of
from rxpipe.runtime.flowgraph import RunSettings, bundled_flowgraphs, load_flowgraph
from rxpipe.runtime.registry import block_class, installed_blocks
from rxpipe.settings import Settings, choices_of

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
FOLDERS = {
    "sources": "Sources", "frontend": "Front ends", "estimation": "Estimation", "detection": "Detection",
    "distributed": "At the radios", "subspace": "Assigned pilots", "sinks": "Sinks and scorers",
}  # fmt: skip


def table(headings: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    cells = [headings, *([cell.replace("|", "\\|") for cell in row] for row in rows)]
    lines = [f"| {' | '.join(row)} |" for row in cells]
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:]])


def described(cls: type) -> Iterator[str]:
    yield from (" ".join(paragraph.split()) for paragraph in (inspect.getdoc(cls) or "").split("\n\n"))


def settings(cls: type[Settings]) -> Iterator[str]:
    rows = []
    for field in dataclasses.fields(cls):
        choices = ", ".join(f"`{choice}`" for choice in choices_of(cls, field.name))
        meaning = field.metadata.get("doc", "") + (choices and f" One of {choices}.")
        rows.append((f"`{field.name}`", default_of(field), meaning))
    if rows:
        yield table(("Setting", "Default", "Meaning"), rows)


def block(name: str, cls: type[Block], generator: type[Block]) -> Iterator[str]:
    yield f"### `{name}`"
    yield from described(cls)
    yield " ".join(f"{side.capitalize()}: {ports}." for side, ports in ports_of(cls)) + f" Worker: {cls.worker}."
    yield from (
        ["Its settings are the generator's."] if cls is not generator and issubclass(cls, generator) else settings(cls)
    )


def message(cls: type[Message]) -> Iterator[str]:
    """Its fields as the source declares them, since their layouts are in the comments."""
    source = inspect.getsource(cls)
    lines, body = source.splitlines(), ast.parse(source).body[0].body  # type: ignore[attr-defined]
    ends = [body[0].end_lineno, *(node.end_lineno for node in body if isinstance(node, ast.AnnAssign))]
    yield f"### `{cls.__name__}`"
    yield from described(cls)
    if fields := "\n".join(lines[ends[0] : ends[-1]]).strip("\n"):
        yield fields


def paragraphs() -> Iterator[str]:
    yield "# Reference"
    yield "`tools/reference.py` writes this page from the code. `rxpipe list NAME` shows one block in the terminal."
    yield "## Flowgraphs"
    yield table(("Name", "What it does"), [(f"`{n}`", load_flowgraph(n).description) for n in bundled_flowgraphs()])
    for name, cls in ("air", Air), ("run", RunSettings):
        yield f"## The `[{name}]` table"
        yield from settings(cls)
    ours = {name: place for name, place in sorted(installed_blocks().items()) if place.startswith("rxpipe.blocks.")}
    by_folder = sorted(ours, key=lambda name: list(FOLDERS).index(ours[name].split(".")[2]))
    for folder, names in itertools.groupby(by_folder, lambda name: ours[name].split(".")[2]):
        yield f"## {FOLDERS[folder]}"
        for name in names:
            yield from block(name, block_class(ours[name]), block_class(ours["generator"]))
    yield "## Messages"
    yield "They are in `rxpipe.blocks.messages`. Each also has a `span` and its `absent` radios."
    yield from list(described(messages))[1:]  # type: ignore[arg-type]
    for cls in vars(messages).values():
        if isinstance(cls, type) and issubclass(cls, Message) and cls.__module__ == messages.__name__:
            yield from message(cls)


def page() -> str:
    return "\n\n".join(paragraphs()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
