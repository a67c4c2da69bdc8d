import re
from pathlib import Path

import pytest
from samples import TINY

from osmhedge import api

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("page", ["python.md", "extending.md"])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(api.SOLVERS, "fast", lambda: TINY)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL):
        exec(code, names)
    assert 5 < names["pricer"].greeks(0, [[100, 100]]).price.item() < 20


def test_links_between_pages_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
