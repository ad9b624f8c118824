"""One visitor's session. All of its state lives in one `Session`, so visitors share none.

The slow steps are Shiny's extended tasks, so the page answers while they run. Each task hands back
what it worked on, which lets a late answer to an old question be dropped.
"""

import asyncio
import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import shiny
from htmltools import TagChild, TagList
from shiny import App, Inputs, Outputs, reactive, render, ui
from starlette.types import ASGIApp

from numpyro_models.app import comparing, downloads, layout, settings, uploads, views, work
from numpyro_models.app.downloads import Download
from numpyro_models.app.settings import Settings
from numpyro_models.app.uploads import Source
from numpyro_models.app.views import Results
from numpyro_models.app.work import Fitted, Preview, Problem
from numpyro_models.errors import InputError
from numpyro_models.report import Picture
from numpyro_models.tms import plots

# A fit uses every core, so fits take turns.
_FITS = ThreadPoolExecutor(1)

DOWNLOADS: tuple[Download[Fitted], ...] = (
    Download("report", "Report", "report.html", lambda fitted: fitted.fit.report()),
    Download("measures_table", "Measures", "measures.csv", Fitted.measures),
    Download("surface_table", "Map", "surface.csv", Fitted.surface_table),
    Download("summary_table", "Parameters", "summary.csv", lambda fitted: fitted.fit.summary),
)


class Session:
    """What one visitor has uploaded and fitted. Outputs that read a value follow its changes.

    Attributes:
        source: The file in use.
        preview: What was read from it.
        file_problem: Why it cannot be fitted with the present settings, or ''.
        results: The last fit of this file, with its parts of the page.
        changed: The panels whose settings differ from that fit's. If any do, the fit is stale.
        problem: Why the last fit or question failed, or ''.
        kept: The latest fits of any file, for the tab Compare.
        progress: That of the fit that is running, or that ran last.
    """

    def __init__(self) -> None:
        self.source: reactive.Value[Source | None] = reactive.Value(None)
        self.preview: reactive.Value[Preview | None] = reactive.Value(None)
        self.file_problem = reactive.Value("")
        self.results: reactive.Value[Results | None] = reactive.Value(None)
        self.changed = reactive.Value("")
        self.problem = reactive.Value("")
        self.kept: reactive.Value[tuple[Fitted, ...]] = reactive.Value(())
        self.progress = work.Progress()

    def use(self, source: Source | None) -> None:
        """Start on another file. Of the last one, only the fits kept for comparing remain."""
        self.progress.stop.set()
        self.source.set(source)
        self.preview.set(None)
        self.results.set(None)
        self.problem.set("")
        self.file_problem.set("")
        for role in settings.ROLES:
            ui.update_select(f"column_{role}", choices=layout.AUTOMATIC)
        ui.update_select("where", choices=[], selected=[])
        ui.update_navset("tab", "Data")

    def current_fit(self) -> Fitted | None:
        """The fit on the page, unless a setting has changed since."""
        results = self.results()
        return results.fitted if results and not self.changed() else None


def create_app() -> ASGIApp:
    """The whole app, for any ASGI server."""
    app = App(layout.page(), server)
    app.sanitize_errors = True
    return uploads.limit_size(app)


def warm_up() -> None:
    """Have the worker fit and draw a simulated map, while the first visitor chooses a file.

    A visitor's fit then finds the libraries loaded, and the usual sampler in the cache.
    """
    source, brief = work.sample(), Settings(run={"chains": 1, "warmup": 10, "draws": 20})
    _FITS.submit(
        work.guarded, source, lambda: views.results(work.fit(source, brief, work.Progress(), 0))
    )


def server(input: Inputs, output: Outputs, session: shiny.Session) -> None:
    """Serve one visitor. Shiny calls this for each tab that opens the page."""
    state = Session()
    session.on_ended(lambda: state.progress.stop.set())
    _serve_data(input, state)
    _serve_fitting(input, state)
    _serve_results(input, output, state)
    comparing.serve(input, output, state.kept)


def _serve_data(input: Inputs, state: Session) -> None:
    """Take a file, read it whenever a setting that bears on it changes, and show the tab Data."""

    @reactive.effect
    @reactive.event(input.sample)
    def take_sample() -> None:
        state.use(work.sample())

    @reactive.effect
    @reactive.event(input.upload)
    def take_upload() -> None:
        try:
            state.use(uploads.accept(input.upload()[0]))
        except InputError as error:
            state.use(None)
            state.file_problem.set(str(error))

    @reactive.extended_task
    async def reading(source: Source, options: dict[str, Any]) -> tuple[Source, Preview | Problem]:
        return source, await asyncio.to_thread(work.guarded, source, work.preview, source, options)

    @reactive.effect
    def read() -> None:
        if source := state.source():
            reading(source, settings.reading(input))

    @reactive.effect
    @reactive.event(reading.result)
    def show_data() -> None:
        source, result = reading.result()
        if source is not state.source():
            return
        if isinstance(result, Problem):
            state.file_problem.set(result.message)
            state.preview.set(None)
            return
        state.file_problem.set(source.named(result.check.problem or ""))
        _fill_menus(input, result)
        state.preview.set(result)

    @render.ui
    def findings() -> TagChild:
        source = state.source()
        preview = state.preview()
        return views.findings(source, preview.check) if source and preview else None

    @render.ui
    def pulses() -> TagChild:
        preview = state.preview()
        if preview is None or preview.pulses is None:
            return None
        figure = plots.pulses(preview.pulses, input.replicate())
        return views.blocks([Picture(figure, "The response at each pulse, and by target.")])

    @render.data_frame
    def rows() -> Any:
        preview = state.preview()
        return None if preview is None else preview.rows


def _serve_fitting(input: Inputs, state: Session) -> None:
    """Start and stop fits, and show the banner that says how things stand."""
    numbers = itertools.count(1)

    @reactive.extended_task
    async def fitting(
        source: Source, chosen: Settings, progress: work.Progress
    ) -> tuple[Source, Results | Problem]:
        def fit_and_draw() -> Results:
            return views.results(work.fit(source, chosen, progress, next(numbers)))

        return source, await asyncio.wrap_future(_FITS.submit(work.guarded, source, fit_and_draw))

    @reactive.effect
    @reactive.event(input.fit)
    def start_fit() -> None:
        if fitting.status() == "running":
            return
        source, draws = state.source(), input.draws()
        if source is None:
            state.problem.set("Upload a file first, or use the simulated sample.")
        elif draws is not None and not layout.MIN_DRAWS <= draws <= layout.MAX_DRAWS:
            state.problem.set(
                f"Ask for {layout.MIN_DRAWS} to {layout.MAX_DRAWS:,} draws per chain, "
                "or leave the number empty."
            )
        else:
            state.problem.set("")
            state.progress = work.Progress()
            fitting(source, Settings.read(input), state.progress)

    @reactive.effect
    @reactive.event(input.stop)
    def stop_fit() -> None:
        state.progress.stop.set()

    @reactive.effect
    @reactive.event(fitting.result)
    def show_fit() -> None:
        source, result = fitting.result()
        if source is not state.source():
            return
        if isinstance(result, Problem):
            state.problem.set(result.message)
            return
        state.problem.set("")
        state.results.set(result)
        state.kept.set((*state.kept(), result.fitted)[-work.KEPT_FITS :])
        ui.update_navset("tab", "Maps")

    # It runs before the outputs, so that none shows a stale fit as current, even for a moment.
    @reactive.effect(priority=1)
    def mark_stale() -> None:
        results = state.results()
        panels = results.fitted.settings.changed_panels(Settings.read(input)) if results else []
        state.changed.set(" and ".join(panels))

    @render.ui
    def status() -> TagChild:
        if fitting.status() == "running":
            reactive.invalidate_later(0.3)
            return views.progress_bar(state.progress.stage, state.progress.share)
        if message := state.file_problem() or state.problem():
            return views.alert("danger", message)
        if state.changed():
            return views.alert(
                "warning",
                f"The results are out of date: a setting under {state.changed()} has changed since "
                "the fit. Fit the model again, or put the setting back.",
            )
        if results := state.results():
            return views.verdict(results.fitted)
        if state.source() is None:
            return views.alert("info", "Upload a file, or use the simulated sample.")
        if preview := state.preview():
            return views.invitation(len(preview.check.notes))
        return views.alert("info", "Reading the data.")


def _serve_results(input: Inputs, output: Outputs, state: Session) -> None:
    """Show a fit's three tabs and its downloads, and answer questions about other amplitudes."""

    @reactive.extended_task
    async def asking(old: Results, threshold: float) -> tuple[Results, Results | Problem]:
        source = old.fitted.source
        answer = asyncio.to_thread(work.guarded, source, views.with_threshold, old, threshold)
        return old, await answer

    @reactive.effect
    @reactive.event(input.ask)
    def ask() -> None:
        if input.threshold() is None:
            state.problem.set("Type an amplitude first.")
        elif old := state.results():
            asking(old, float(input.threshold()))

    @reactive.effect
    @reactive.event(asking.result)
    def show_answer() -> None:
        old, result = asking.result()
        now = state.results()
        if now is None or now.fitted is not old.fitted:
            return
        if isinstance(result, Problem):
            state.problem.set(result.message)
        else:
            state.problem.set("")
            state.results.set(result)

    @render.ui
    def questions() -> TagChild:
        if state.results() is None:
            return ui.p("Fit a model to see its maps.")
        if fitted := state.current_fit():
            threshold = fitted.fit.options["threshold"]
            return TagList(downloads.buttons(DOWNLOADS), layout.questions(threshold))
        return None

    def shown(part: TagList) -> TagChild:
        return views.out_of_date(part) if state.changed() else part

    @render.ui
    def maps() -> TagChild:
        results = state.results()
        return shown(results.maps) if results else None

    @render.ui
    def residuals() -> TagChild:
        results = state.results()
        return shown(results.residuals) if results else ui.p("Fit a model first.")

    @render.ui
    def parameters() -> TagChild:
        results = state.results()
        return shown(results.summary) if results else ui.p("Fit a model first.")

    for download in DOWNLOADS:
        downloads.serve(output, download, state.current_fit, _file_name)


def _file_name(fitted: Fitted, ending: str) -> str:
    return downloads.file_name([fitted.stem], fitted.date, ending)


def _fill_menus(input: Inputs, preview: Preview) -> None:
    """Offer the file's columns and labels, and keep what was chosen if it is still there."""

    def offer(menu: str, default: dict[str, str], choices: dict[str, str]) -> None:
        chosen = input[menu]() or ()
        if isinstance(chosen, str):
            chosen = [chosen]
        still_there = [choice for choice in chosen if choice in choices]
        ui.update_select(menu, choices=default | choices, selected=still_there or list(default))

    for role in settings.ROLES:
        offer(f"column_{role}", layout.AUTOMATIC, preview.headings)
    groups = {
        settings.row_choice(column, label): f"{column} = {label}"
        for column, label in preview.groups
    }
    offer("where", {}, groups)
    if preview.pulses is not None and preview.rows is not None:
        rows = preview.rows
        varying = {name: name for name in rows if name != "mep" and rows[name].nunique() > 1}
        offer("fixed", {}, varying)
        offer("random", {}, varying)
        offer("smooth", layout.NONE, varying)
        ui.update_slider("replicate", max=max(int(preview.pulses.replicate.max()), 2))
