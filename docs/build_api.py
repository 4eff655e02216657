"""Builds the API reference from the docstrings with pdoc: `python docs/build_api.py [FOLDER]`."""

import inspect
import sys
from pathlib import Path

import pdoc.doc
import pdoc.render

import torch_lenkf


def public_modules() -> list[str]:
    """The package, and the modules that it exports."""
    exported = [getattr(torch_lenkf, name) for name in torch_lenkf.__all__]
    return ["torch_lenkf", *(each.__name__ for each in exported if inspect.ismodule(each))]


def build(folder: Path) -> None:
    """Write a page for each public module. `pdoc.pdoc` would add the private submodules."""
    pdoc.render.configure(docformat="google", show_source=False, search=False)
    modules = {name: pdoc.doc.Module.from_name(name) for name in public_modules()}
    for name, module in modules.items():
        page = folder / f"{name.replace('.', '/')}.html"
        page.parent.mkdir(parents=True, exist_ok=True)
        page.write_text(pdoc.render.html_module(module, modules), encoding="utf-8")
    (folder / "index.html").write_text(pdoc.render.html_index(modules), encoding="utf-8")


if __name__ == "__main__":
    target = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_name("api")
    build(target)
    print(f"Written to {target / 'index.html'}")
