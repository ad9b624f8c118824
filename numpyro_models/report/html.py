"""Sections of words, pictures and tables, rendered as one page with all text escaped."""

import base64
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from numpyro_models.io.text import csv_text, file_stems
from numpyro_models.report.figures import png


class Picture(NamedTuple):
    """A figure with its caption, for a `Section` of a report."""

    figure: Figure
    caption: str


class Embedded(NamedTuple):
    """A page of its own, such as a viewer, in a sandboxed frame that is `height` pixels high."""

    page: str
    title: str
    height: int


class Section(NamedTuple):
    """A heading and its blocks. A string is a paragraph; a table shows its index if named."""

    title: str
    blocks: Sequence[str | Picture | Embedded | pd.DataFrame]


def render(
    title: str, sections: Sequence[Section], warnings: Sequence[str] | None, notes: Sequence[str]
) -> str:
    """The page. `warnings` is None for a result that has no convergence to check."""
    loader = jinja2.PackageLoader("numpyro_models.report", ".")
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html")
    content = [(section.title, [_block(block) for block in section.blocks]) for section in sections]
    tables = [(heading, block) for heading, blocks in content for block in blocks if "csv" in block]
    for number, (heading, table) in enumerate(tables, 1):
        table["name"] = f"table_{number}_{file_stems([heading])[heading].lower()}"
    notes = [note for note in notes if note not in (warnings or ())]
    return template.render(title=title, sections=content, warnings=warnings, notes=notes)


def _block(block: str | Picture | Embedded | pd.DataFrame) -> dict[str, Any]:
    if isinstance(block, Picture):
        return {"image": base64.b64encode(png(block.figure)).decode(), "caption": block.caption}
    if isinstance(block, Embedded):
        return block._asdict()
    if isinstance(block, pd.DataFrame):
        table = block.reset_index() if any(block.index.names) else block
        rows = [[_cell(value) for value in row] for row in table.itertuples(index=False)]
        csv = base64.b64encode(csv_text(table).encode("utf-8-sig")).decode()
        return {"header": [str(column) for column in table.columns], "rows": rows, "csv": csv}
    return {"text": block}


def _cell(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value)
    number = float(value)
    if np.isnan(number):
        return "\u2013"
    if number.is_integer() or abs(number) >= 1000:
        return f"{number:,.0f}"
    return f"{number:.1f}" if abs(number) >= 10 else f"{number:.3g}"
