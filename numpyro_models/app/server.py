"""One visitor's session. All of its state lives in `server`, so visitors share none."""

import asyncio
import dataclasses
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from shiny import App, Inputs, Outputs, Session, reactive, render, ui
from starlette.types import ASGIApp

from numpyro_models.app import layout, uploads, views, work
from numpyro_models.app.uploads import Source
from numpyro_models.app.work import Problem
from numpyro_models.errors import InputError
from numpyro_models.report import Picture
from numpyro_models.tms import plots
from numpyro_models.tms.mapping import Priors

# A fit uses every core, so fits take turns.
_FITS = ThreadPoolExecutor(1)


def create_app() -> ASGIApp:
    app = App(layout.page(), server)
    app.sanitize_errors = True
    return uploads.limit_size(app)


def server(input: Inputs, output: Outputs, session: Session) -> None:
    source: reactive.Value[Source | None] = reactive.Value(None)
    seen: reactive.Value[work.Preview | None] = reactive.Value(None)
    shown: reactive.Value[views.Results | None] = reactive.Value(None)
    has_fit, problem, file_problem = reactive.Value(False), reactive.Value(""), reactive.Value("")
    progress = work.Progress()
    session.on_ended(lambda: progress.stop.set())

    def use(new: Source | None) -> None:
        progress.stop.set()
        source.set(new)
        for value in (seen, shown):
            value.set(None)
        has_fit.set(False)
        problem.set("")
        file_problem.set("")
        for role in layout.ROLES:
            ui.update_select(f"column_{role}", choices=layout.AUTOMATIC)
        ui.update_navset("tab", "Data")

    @reactive.effect
    @reactive.event(input.sample)
    def take_sample() -> None:
        use(work.sample())

    @reactive.effect
    @reactive.event(input.upload)
    def take_upload() -> None:
        try:
            use(uploads.accept(input.upload()[0]))
        except InputError as error:
            use(None)
            file_problem.set(str(error))

    # Each task hands back what it worked on, so that a late answer to an old question is dropped.

    @reactive.extended_task
    async def reading(table: Source, options: dict[str, Any]) -> tuple[Source, Any]:
        return table, await asyncio.to_thread(work.guarded, table, work.preview, table, options)

    @reactive.extended_task
    async def fitting(table: Source, *args: Any) -> tuple[Source, Any]:
        job = _FITS.submit(work.guarded, table, lambda: views.results(work.fit(table, *args)))
        return table, await asyncio.wrap_future(job)

    @reactive.extended_task
    async def asking(table: Source, old: views.Results, level: float) -> tuple[views.Results, Any]:
        return old, await asyncio.to_thread(work.guarded, table, views.with_threshold, old, level)

    @reactive.effect
    def read() -> None:
        if table := source():
            reading(table, _reading(input))

    @reactive.effect
    @reactive.event(reading.result)
    def show_data() -> None:
        table, result = reading.result()
        if table is not source():
            return
        if isinstance(result, Problem):
            file_problem.set(result.message)
            return
        file_problem.set(table.named(result.check.problem or ""))
        _offer_columns(input, result)
        seen.set(result)

    @reactive.effect
    @reactive.event(input.fit)
    def start_fit() -> None:
        nonlocal progress
        if fitting.status() == "running":
            return
        if (table := source()) is None:
            problem.set("Upload a file first, or use the simulated sample.")
        elif not 10 <= (input.draws() or 0) <= layout.MAX_DRAWS:
            problem.set(f"Ask for 10 to {layout.MAX_DRAWS:,} draws per chain.")
        else:
            problem.set("")
            progress = work.Progress()
            fitting(table, _reading(input) | _model(input), _priors(input), _run(input), progress)

    @reactive.effect
    @reactive.event(input.stop)
    def stop_fit() -> None:
        progress.stop.set()

    @reactive.effect
    @reactive.event(fitting.result)
    def show_fit() -> None:
        table, result = fitting.result()
        if table is source() and publish(result):
            ui.update_navset("tab", "Maps")

    @reactive.effect
    @reactive.event(input.ask)
    def ask() -> None:
        if input.threshold() is None:
            problem.set("Type an amplitude first.")
        elif (table := source()) and (old := shown()):
            asking(table, old, float(input.threshold()))

    @reactive.effect
    @reactive.event(asking.result)
    def show_answer() -> None:
        old, result = asking.result()
        if (now := shown()) and now.fit is old.fit:
            publish(result)

    def publish(result: views.Results | Problem) -> bool:
        if isinstance(result, Problem):
            problem.set(result.message)
            return False
        problem.set("")
        shown.set(result)
        has_fit.set(True)
        return True

    @render.ui
    def status() -> Any:
        if fitting.status() == "running":
            reactive.invalidate_later(0.3)
            return views.progress_bar(progress.stage, progress.share)
        if message := problem() or file_problem():
            return views.alert("danger", message)
        if results := shown():
            return views.verdict(results.fit)
        if source() is None:
            return views.alert("info", "Upload a file, or use the simulated sample.")
        return views.alert("info", "Choose a model and fit it." if seen() else "Reading the data.")

    @render.ui
    def findings() -> Any:
        table, data = source(), seen()
        return views.findings(table, data.check) if table and data else None

    @render.ui
    def pulses() -> Any:
        if (data := seen()) is None or data.pulses is None:
            return None
        figure = plots.pulses(data.pulses, input.replicate())
        return views.blocks([Picture(figure, "The response at each pulse, and by target.")])

    @render.data_frame
    def rows() -> Any:
        return None if (data := seen()) is None else data.rows

    @render.ui
    def questions() -> Any:
        return layout.questions() if has_fit() else ui.p("Fit a model to see its maps.")

    @render.ui
    def maps() -> Any:
        return (results := shown()) and results.maps

    @render.ui
    def residuals() -> Any:
        return results.residuals if (results := shown()) else ui.p("Fit a model first.")

    @render.ui
    def parameters() -> Any:
        return results.summary if (results := shown()) else ui.p("Fit a model first.")

    @render.download_button(filename="tms-report.html", media_type="text/html")
    async def report() -> AsyncIterator[str]:
        if results := shown():
            yield await asyncio.to_thread(results.fit.report)


def _offer_columns(input: Inputs, data: work.Preview) -> None:
    """Fill the menus, and keep what was chosen if it is still there."""

    def offer(name: str, first: dict[str, str], columns: list[str]) -> None:
        chosen = input[name]() or ()
        kept = [c for c in ([chosen] if isinstance(chosen, str) else chosen) if c in columns]
        choices = first | {column: column for column in columns}
        ui.update_select(name, choices=choices, selected=kept or list(first))

    for role in layout.ROLES:
        offer(f"column_{role}", layout.AUTOMATIC, data.headings)
    if data.pulses is not None and data.rows is not None:
        varying = [c for c in data.rows if c != "mep" and data.rows[c].nunique() > 1]
        offer("fixed", {}, varying)
        offer("random", {}, varying)
        offer("smooth", layout.NONE, varying)
        ui.update_slider("replicate", max=max(int(data.pulses.replicate.max()), 2))


def _reading(input: Inputs) -> dict[str, Any]:
    columns = {role: name for role in layout.ROLES if (name := input[f"column_{role}"]())}
    return {
        "columns": columns,
        **{name: input[name]() or None for name in ("summary", "window", "timing", "sheet")},
        **{name: input[name]() for name in ("channel", "floor", "response", "projection")},
    }


def _model(input: Inputs) -> dict[str, Any]:
    return {
        "formula": " + ".join(["1", *(f"`{name}`" for name in input.fixed() or ())]),
        "random": input.random() or (),
        "smooth": input.smooth() or None,
        **{name: input[name]() for name in ("field", "family", "restricted")},
    }


def _priors(input: Inputs) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(Priors) if field.name in input]
    return {name: value for name in names if (value := input[name]()) is not None}


def _run(input: Inputs) -> dict[str, Any]:
    run = {
        name: input[name]() for name in ("draws", "seed", "active", "threshold") if name in input
    }
    return {name: value for name, value in run.items() if value is not None}
