"""Figures that live outside pyplot, so that none is left open and threads may draw them."""

import io
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""


class _ShownFigure(Figure):
    def _repr_png_(self) -> bytes:
        return png(self)


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (8, 4), **options: Any
) -> tuple[Figure, Any]:
    """As `pyplot.subplots`, with `size` in inches. A notebook shows the figure when returned."""
    figure = _ShownFigure(figsize=size, dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    axes = figure.subplots(rows, columns, **options)
    for ax in np.ravel(axes):
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_prop_cycle(color=COLOURS)
    return figure, axes


def literal(text: object) -> str:
    """A user's label for matplotlib, which takes `$x$` for a formula and hides `_x` in legends."""
    label = str(text).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def png(figure: Figure) -> bytes:
    """The figure as a PNG file."""
    buffer = io.BytesIO()
    if isinstance(figure, _ShownFigure) and isinstance(figure.canvas, FigureCanvasAgg):
        figure.canvas.print_png(buffer)  # `savefig` would draw it twice
    else:
        figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()
