"""Read back what a matplotlib figure shows."""

import io


def render(figure):
    """Draw the figure. Ticks appear, and bad TeX fails, only then."""
    figure.savefig(io.BytesIO(), dpi=20)


def panels_by_title(figure):
    return {ax.get_title("left"): ax for ax in figure.axes}


def artists_labelled(ax, label):
    return [each for each in (*ax.collections, *ax.lines) if each.get_label() == label]


def artist_labelled(ax, label):
    (artist,) = artists_labelled(ax, label)
    return artist


def legend_texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def band_outline(ax, index=0):
    """Return the x and y of the vertices of a band that `fill_between` drew."""
    return ax.collections[index].get_paths()[0].vertices.T
