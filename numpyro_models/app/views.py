"""The library's findings as parts of the page. All text is escaped on the way."""

import base64
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
from htmltools import Tag, TagChild, TagList
from shiny import ui

from numpyro_models.app.uploads import Source
from numpyro_models.inference import Fit
from numpyro_models.report import Picture, Section
from numpyro_models.report.figures import png
from numpyro_models.tms import mapping
from numpyro_models.tms.checking import Check
from numpyro_models.tms.mapping import report
from numpyro_models.tms.report import hotspot_section


class Results(NamedTuple):
    fit: Fit
    maps: TagList
    summary: TagList
    residuals: TagList


def results(fit: Fit) -> Results:
    maps, _, parameters, adequacy = map(section, report.sections(fit))
    return Results(fit, maps, parameters, adequacy)


def with_threshold(shown: Results, threshold: float) -> Results:
    """The maps, and from now on the report, for another amplitude."""
    fit = shown.fit
    maps = section(hotspot_section(mapping.surface(fit), threshold, fit.options["active"]))
    fit.options["threshold"] = threshold
    return shown._replace(maps=maps)


def verdict(fit: Fit) -> Tag:
    if fit.warnings:
        # The cure that follows is worded for the command line.
        findings = [warning.partition(" Run longer")[0] for warning in fit.warnings]
        return alert("warning", *findings, "Fit again with more draws, under Run.")
    return alert("success", f"Finished and converged. {report.describe(fit.data)}")


def findings(source: Source, check: Check) -> TagList:
    lists = {"Holds": check.holds, "Lacks": check.lacks, "Notes": check.notes}
    columns = [
        ui.div(ui.strong(title), ui.tags.ul(*(ui.tags.li(source.named(i)) for i in items)))
        for title, items in lists.items()
        if items
    ]
    return TagList(ui.h4(source.name), ui.layout_columns(*columns, class_="small"))


def progress_bar(stage: str, share: float) -> Tag:
    bar = ui.div(
        class_="progress-bar progress-bar-striped progress-bar-animated",
        style=f"width: {max(share, 0.03):.0%}",
    )
    return ui.div(f"{stage}: {share:.0%}", ui.div(bar, class_="progress mb-3"), role="status")


def alert(kind: str, *lines: str) -> Tag:
    return ui.div(*map(ui.div, lines), class_=f"alert alert-{kind}", role="alert")


def section(part: Section) -> TagList:
    return blocks(part.blocks)


def blocks(parts: Sequence[str | Picture | pd.DataFrame]) -> TagList:
    return TagList(*map(_block, parts))


def _block(block: str | Picture | pd.DataFrame) -> TagChild:
    if isinstance(block, Picture):
        address = "data:image/png;base64," + base64.b64encode(png(block.figure)).decode()
        return ui.tags.figure(
            ui.img(src=address, alt=block.caption, class_="img-fluid"),
            ui.tags.figcaption(block.caption, class_="figure-caption"),
        )
    if isinstance(block, pd.DataFrame):
        table = block.reset_index() if any(block.index.names) else block
        html = table.to_html(
            index=False,
            border=0,
            na_rep="",
            justify="left",
            classes="table table-sm w-auto",
            float_format=lambda v: f"{v:,.0f}" if abs(v) >= 1000 else f"{v:.4g}",
        )
        return ui.HTML(html)
    return ui.p(block)
