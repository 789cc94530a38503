"""The manual's examples run, and its links lead somewhere."""

import re

import pytest

from support.runs import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def example(page, language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)[1]


def test_the_example_flowgraph_runs(tmp_path):
    (tmp_path / "example.toml").write_text(example("running.md", "toml"))
    summary = run(tmp_path / "example.toml", frames=200)
    assert len(summary["users"]) == 4
    assert summary["ser"] < 0.3


@pytest.mark.parametrize("placement", ["threads", "processes"])
def test_the_example_block_runs(placement, tmp_path):
    (tmp_path / "limiter.py").write_text(example("blocks.md", "python"))
    (tmp_path / "limited.toml").write_text(example("blocks.md", "toml"))
    mild, harsh = (
        run(tmp_path / "limited.toml", f"limiter.radius={radius}", f"run.placement={placement}", frames=100)["ser"]
        for radius in (1.4, 0.3)
    )
    assert mild < 0.3 < harsh


def test_the_example_of_the_closed_forms_runs(capsys):
    names = {}
    exec(example("superimposed.md", "python"), names)
    assert names["tuned"].data_samples > 12 - 8
    assert f"air.data_symbols={names['tuned'].data_samples} " in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
