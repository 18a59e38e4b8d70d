"""The pages that are made from the code, the docstrings behind them, and the manual's links."""

import doctest
import re

import pytest
import torch

import mpt_torch
from tests.support.manual import PAGES, ROOT, anchors, links
from tools import reference_pages

# Their examples name the reader's own files, or compile. The manual's pages run calls like them.
NOT_RUN = {"track_files", "track_frames", "count_tracks", "export_step"}


@pytest.mark.parametrize("page", reference_pages.PAGES, ids=lambda page: page.name)
def test_a_generated_page_is_current(page):
    assert page.read_text(encoding="utf-8") == reference_pages.PAGES[page](), "run tools/reference_pages.py"


def test_the_reference_has_every_public_name():
    assert sorted(name for names in reference_pages.GROUPS.values() for name in names) == mpt_torch.__all__


@pytest.mark.parametrize("name", mpt_torch.__all__)
def test_a_public_name_has_an_example_that_works(name, tmp_path, monkeypatch):
    docstring = getattr(mpt_torch, name).__doc__
    assert "Example:" in docstring
    if name not in NOT_RUN:
        monkeypatch.chdir(tmp_path)
        names = {"torch": torch} | {one: getattr(mpt_torch, one) for one in mpt_torch.__all__}
        outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(docstring, names, name, None, 0))
        assert outcome.attempted and not outcome.failed


def broken_links(page):
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_and_anchor_resolves(page):
    assert not list(broken_links(page))


def test_a_broken_link_would_be_noticed(tmp_path):
    (page := tmp_path / "a.md").write_text(
        "# The `mpt` command, again\n```sh\n# comment\n```\n[a](#the-mpt-command-again) [b](a.md#comment) [c](c.md)\n"
        '<img src="d.png"> [e](https://example.org) `f[0](x)`\n'
    )
    assert list(broken_links(page)) == ["a.md#comment", "c.md", "d.png"]


def test_the_readme_links_to_every_page():
    assert set(PAGES[1:]) <= {ROOT / link.partition("#")[0] for link in links(ROOT / "README.md")}


def test_every_page_that_the_code_names_exists():
    patterns = ("mpt_torch/**/*.py", "tools/*.py", "tools/*.yaml", "configs/*.yaml", "tests/**/*.py")
    texts = {file: file.read_text(encoding="utf-8") for pattern in patterns for file in ROOT.glob(pattern)}
    named = [(file, page) for file, text in texts.items() for page in re.findall(r"docs/[\w/-]+\.md", text)]
    assert named
    assert not [f"{file} names {page}" for file, page in named if not (ROOT / page).exists()]
