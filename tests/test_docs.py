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
GALLERY = ROOT / "docs" / "gallery.md"  # It has a test of its own.
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
SLOW_PAGES = {"first-fit", "motion", "studies"}  # Their plots take seconds.
EXPORTS = [getattr(geomstats_splines, name) for name in geomstats_splines.__all__]


def pages_with_examples():
    for page in PAGES:
        if page != GALLERY and BLOCK.search(page.read_text("utf-8")):
            marks = [pytest.mark.slow] if page.stem in SLOW_PAGES else []
            yield pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", list(pages_with_examples()))
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")
    assert len(names) > 1


def test_the_readme_links_to_files_that_exist():
    """Sphinx checks the links of the other pages."""
    targets = re.findall(
        r"\]\((?!https?:)([^)#]+)", (ROOT / "README.md").read_text("utf-8")
    )
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []


@pytest.mark.parametrize("export", [each for each in EXPORTS if ">>>" in each.__doc__])
def test_the_example_of_a_docstring_gives_what_it_shows(export):
    names = dict(vars(inspect.getmodule(export)))
    test = doctest.DocTestParser().get_doctest(
        export.__doc__, names, export.__name__, None, 0
    )
    assert doctest.DocTestRunner().run(test).failed == 0
