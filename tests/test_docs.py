"""The examples in the manual, the README and the docstrings run as written."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import geomstats_splines

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(p.read_text("utf-8"))
]
EXPORTS = [getattr(geomstats_splines, name) for name in geomstats_splines.__all__]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")
    assert len(names) > 1


@pytest.mark.parametrize("export", [each for each in EXPORTS if ">>>" in each.__doc__])
def test_the_example_of_a_docstring_gives_what_it_shows(export):
    names = dict(vars(inspect.getmodule(export)))
    test = doctest.DocTestParser().get_doctest(
        export.__doc__, names, export.__name__, None, 0
    )
    assert doctest.DocTestRunner().run(test).failed == 0
