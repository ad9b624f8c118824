"""The library's findings as parts of the page. All text is escaped on the way."""

import base64
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
from htmltools import Tag, TagChild, TagList
from shiny import ui

from numpyro_models.app.uploads import Source
from numpyro_models.app.work import Fitted
from numpyro_models.io.text import counted
from numpyro_models.report import Picture
from numpyro_models.report.figures import png
from numpyro_models.tms import mapping, plots
from numpyro_models.tms.checking import Check
from numpyro_models.tms.mapping import report
from numpyro_models.tms.report import criteria_section, hotspot_section
from numpyro_models.tms.results import levels


class Results(NamedTuple):
    """A fit, and the content of its three tabs."""

    fitted: Fitted
    maps: TagList
    summary: TagList
    residuals: TagList


def results(fitted: Fitted) -> Results:
    """Draw the parts of a fit's report as tabs. It takes seconds."""
    fit = fitted.fit
    maps = hotspot_section(mapping.surface(fit), *levels(fit), provenance=fit.data.provenance)
    parameters = report.parameter_section(fit)
    scatter = mapping.residuals(fit)
    criteria = criteria_section(fit.data.pulses, mapping.criteria(fit), scatter)
    residuals = Picture(
        plots.residuals(fit.data.pulses, scatter),
        "If the model suits the data, the residuals show no patches on the map and follow the "
        "line, a little less steeply since the fit has seen them.",
    )
    summary = [fitted.source.named(b) if isinstance(b, str) else b for b in parameters.blocks]
    scores = [block for block in criteria.blocks if not isinstance(block, Picture)]
    return Results(fitted, blocks(maps.blocks), blocks(summary), blocks([residuals, *scores]))


def with_threshold(shown: Results, threshold: float) -> Results:
    """The maps, and from now on the downloads, for the exceedance of another amplitude in µV."""
    fit = shown.fitted.fit
    maps = hotspot_section(
        mapping.surface(fit), threshold, fit.options["active"], provenance=fit.data.provenance
    )
    fit.options["threshold"] = threshold
    return shown._replace(maps=blocks(maps.blocks))


def verdict(fitted: Fitted) -> TagList:
    """The banner over a fit: how it ended, what to beware of, and what was done to the input."""
    fit = fitted.fit
    if fit.warnings:
        banner = TagList(alert("warning", fit.verdict, *fit.warnings))
    else:
        banner = TagList(alert("success", f"{fit.verdict} {report.describe(fit.data)}"))
    if notes := [note for note in fit.info["notes"] if note not in fit.warnings]:
        banner.append(alert("info", *notes))
    return banner


def invitation(notes: int) -> Tag:
    """The banner over a file that can be fitted, given how many notes there are on it."""
    if notes:
        return alert("info", f"Read the {counted(notes, 'note')} under Data, then fit the model.")
    return alert("info", "Choose a model and fit it.")


def out_of_date(part: TagList) -> TagList:
    """A part of the page, faded under a label that says that it is stale."""
    label = ui.p("Out of date: these results are for earlier settings.", class_="fw-bold")
    return TagList(label, ui.div(part, class_="stale"))


def findings(source: Source, check: Check) -> TagList:
    """What a file holds and lacks, and the notes on it, in columns."""
    lists = {"Holds": check.holds, "Lacks": check.lacks, "Notes": check.notes}
    columns = [
        ui.div(ui.strong(title), ui.tags.ul(*(ui.tags.li(source.named(i)) for i in items)))
        for title, items in lists.items()
        if items
    ]
    return TagList(ui.h4(source.name), ui.layout_columns(*columns, class_="small"))


def progress_bar(stage: str, share: float) -> Tag:
    """The stage of a fit, and the share of it that is done."""
    bar = ui.div(
        class_="progress-bar progress-bar-striped progress-bar-animated",
        style=f"width: {max(share, 0.03):.0%}",
    )
    return ui.div(f"{stage}: {share:.0%}", ui.div(bar, class_="progress mb-3"), role="status")


def alert(kind: str, *lines: str) -> Tag:
    """A banner. Its `kind` is Bootstrap's: success, info, warning or danger."""
    return ui.div(*map(ui.div, lines), class_=f"alert alert-{kind}", role="alert")


def blocks(parts: Sequence[str | Picture | pd.DataFrame]) -> TagList:
    """Paragraphs, pictures and tables, one under the other."""
    return TagList(*map(_block, parts))


def _block(block: str | Picture | pd.DataFrame) -> TagChild:
    if isinstance(block, Picture):
        return _picture(block)
    if isinstance(block, pd.DataFrame):
        return _table(block)
    return ui.p(block)


def _picture(picture: Picture) -> Tag:
    address = "data:image/png;base64," + base64.b64encode(png(picture.figure)).decode()
    return ui.tags.figure(
        ui.img(src=address, alt=picture.caption, class_="img-fluid"),
        ui.tags.figcaption(picture.caption, class_="figure-caption"),
    )


def _table(table: pd.DataFrame) -> TagChild:
    if any(table.index.names):
        table = table.reset_index()
    html = table.to_html(
        index=False,
        border=0,
        na_rep="",
        justify="left",
        classes="table table-sm w-auto",
        float_format=lambda value: f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}",
    )
    return ui.HTML(html)
