"""Finds the labels of a figure that overlap or leave it, by watching Matplotlib draw them."""

import contextlib
import itertools
from typing import NamedTuple
from unittest import mock

from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.transforms import Bbox

# In pixels. A text's box is taller than its ink, so two may touch above and below. Side by side
# they need a gap, or they would read as one word.
_TOLERANCE = 1


class _Label(NamedTuple):
    """`parts` has the artists that belong inside its box, such as the entries of a legend."""

    name: str
    box: Bbox
    parts: list


@contextlib.contextmanager
def label_faults(figure):
    """Yield a list. It gets the faults of the figure as it was last drawn inside the block."""
    faults = []
    labels = {}
    draw_figure, draw_text = type(figure).draw, Text.draw

    def note_text(text, renderer):
        draw_text(text, renderer)
        if text.get_visible() and text.get_text().strip() and text.figure is figure:
            # An annotation's own extent would include its arrow.
            box = Text.get_window_extent(text, renderer).frozen()
            labels[text] = _Label(repr(text.get_text()), box, [text])

    def note_figure(drawn, renderer):
        labels.clear()  # Saving draws twice, and the first pass only lays the figure out.
        draw_figure(drawn, renderer)
        for legend in figure.findobj(Legend):
            box = legend.get_window_extent(renderer).frozen()
            labels[legend] = _Label("a legend", box, legend.findobj(Text))
        for ax in figure.axes:
            if ax.get_label() == "<colorbar>":
                labels[ax] = _Label("a colour bar", ax.bbox.frozen(), ax.findobj(Text))
        labels[figure] = figure.bbox.frozen()

    with (
        mock.patch.object(Text, "draw", note_text),
        mock.patch.object(type(figure), "draw", note_figure),
    ):
        yield faults
    assert figure in labels, "The figure was not drawn."
    page = labels.pop(figure).padded(_TOLERANCE)
    for label in labels.values():
        if not all(page.contains(*corner) for corner in label.box.corners()):
            faults.append(f"{label.name} leaves the figure")
    for (one, first), (other, second) in itertools.combinations(labels.items(), 2):
        boxes = (each.box.padded(_TOLERANCE, -_TOLERANCE / 2) for each in (first, second))
        is_nested = one in second.parts or other in first.parts
        if Bbox.fully_overlaps(*boxes) and not is_nested:
            faults.append(f"{first.name} overlaps {second.name}")
