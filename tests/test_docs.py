import ast
import re
from pathlib import Path

import pytest
from samples import TINY

import osmhedge
from osmhedge import api
from osmhedge.cli import main

ROOT = Path(__file__).parents[1]
PAGES = (ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md")))
SMALL = {"steps": 2, "paths": 64, "rebalances": [1, 2], "first_iterations": 2, "iterations": 2}
"""Arguments of these names are replaced, wherever an example gives them."""


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def shrunk(code, page):
    tree = ast.parse(code)
    for node in ast.walk(tree):
        if isinstance(node, ast.keyword) and node.arg in SMALL:
            node.value = ast.parse(repr(SMALL[node.arg]), mode="eval").body
    return compile(ast.unparse(tree), page.name, "exec")


@pytest.fixture(scope="module")
def readers_folder(tmp_path_factory):
    """Where a reader has priced the example into out/, and registered it as my-book."""
    home = tmp_path_factory.mktemp("reader")
    (home / "examples").symlink_to(ROOT / "examples")
    small = [f"solver.{key}={getattr(TINY, key)}" for key in ("width", "points", "iterations", "evaluations")]
    small += [f"grid.steps={SMALL['steps']}", "bounds=false", "parallel.workers=1"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("osmhedge.report.run.write_run_report", lambda *_: [])
        assert main(["price", "--out", str(home / "out"), *small, "tracking.register_as=my-book"]) == 0
    return home


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, readers_folder, registries, monkeypatch):
    monkeypatch.chdir(readers_folder)
    monkeypatch.setitem(api.SOLVERS, "fast", lambda: TINY)
    monkeypatch.setitem(api.train.__kwdefaults__, "steps", SMALL["steps"])
    example = osmhedge.load("out/model")
    # A fragment may take these three as given.
    names = {"osmhedge": osmhedge, "book": example.book.trades[:1], "market": example.market}
    with registries():
        for code in examples(page):
            exec(shrunk(code, page), names)
    if page.name in ("python.md", "extending.md"):
        assert 5 < names["pricer"].greeks(0, [[100, 100]]).price.item() < 20


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
