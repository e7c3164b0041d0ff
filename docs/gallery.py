"""Run the code of gallery.md, and save the picture that the page shows under each block.

Usage: python docs/gallery.py
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).parent
PAGE = DOCS / "gallery.md"

# A block of code and, if one follows it directly, the path of its picture.
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n+(?:!\[[^\]]*\]\((?P<picture>[^)]+)\))?",
    re.DOTALL | re.MULTILINE,
)

# The pictures are committed, so they are kept small: about as wide as a page on GitHub,
# and with a palette in place of full colour.
DOTS_PER_INCH = 80


def draw_gallery(folder):
    """Run the blocks in order, and save their pictures under this folder."""
    namespace = {}
    for example in EXAMPLE.finditer(PAGE.read_text("utf-8")):
        code, picture = example["code"], example["picture"]
        plt.close("all")
        exec(compile(code, "<gallery>", "exec"), namespace)
        n_figures = len(plt.get_fignums())
        if n_figures != (1 if picture else 0):
            raise ValueError(
                f"This block draws {n_figures} figures, but its picture is {picture}. "
                f"Draw one pyplot figure, and show it directly under the block.\n{code}"
            )
        if picture:
            save_with_palette(plt.gcf(), folder / picture)
    plt.close("all")


def save_with_palette(figure, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=DOTS_PER_INCH)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1)
    small.save(path, optimize=True)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    draw_gallery(DOCS)
