"""The code of the gallery runs, and each of its examples has a committed picture."""

import runpy
from pathlib import Path

import pytest
from PIL import Image

DOCS = Path(__file__).parents[1] / "docs"


def picture_sizes(folder):
    sizes = {}
    for path in (folder / "images" / "gallery").iterdir():
        with Image.open(path) as image:
            sizes[path.name] = image.size
    return sizes


@pytest.mark.slow
def test_the_examples_draw_the_pictures_that_are_committed(tmp_path):
    script = runpy.run_path(str(DOCS / "gallery.py"))
    script["draw_gallery"](tmp_path)
    # Single pixels differ between versions of matplotlib, so only sizes are compared.
    assert picture_sizes(tmp_path) == picture_sizes(DOCS)
