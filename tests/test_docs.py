"""The manual's examples run, its links lead somewhere, and the public API is documented."""

import inspect
import re
import runpy
import sys
import types
from pathlib import Path

import pytest

import torch_lenkf as tl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def name_of(page):
    return page.name


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=name_of
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    text = page.read_text("utf-8")
    for block in EXAMPLE.finditer(text):
        # Blank lines in front make a traceback point at the page's own line.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, str(page), "exec"), vars(module))
    assert any(not name.startswith("__") for name in vars(module))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def public_names(module=tl, prefix="tl"):
    for name in module.__all__:
        value = getattr(module, name)
        yield f"{prefix}.{name}", value
        if inspect.ismodule(value):
            yield from public_names(value, f"{prefix}.{name}")


def test_every_public_name_has_a_docstring():
    assert [name for name, value in public_names() if not value.__doc__] == []


def test_no_released_name_is_lost_and_none_is_added_by_accident():
    listed = (ROOT / "tests" / "fixtures" / "public-names.txt").read_text("utf-8").split()
    assert sorted(name for name, _ in public_names()) == listed


@pytest.mark.filterwarnings("ignore")
def test_the_api_reference_builds(tmp_path):
    runpy.run_path(str(ROOT / "docs" / "build_api.py"))["build"](tmp_path)
    assert "Stochastic gradient Langevin" in (tmp_path / "torch_lenkf.html").read_text("utf-8")
    assert "StateSpaceModel" in (tmp_path / "torch_lenkf" / "filters.html").read_text("utf-8")
