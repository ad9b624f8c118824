"""The page: choices on the left, data and results in tabs."""

from htmltools import Tag
from shiny import ui

from numpyro_models.app.settings import ROLES
from numpyro_models.app.uploads import MAX_MB
from numpyro_models.tms.mapping import Priors
from numpyro_models.tms.mapping.data import LATTICES
from numpyro_models.tms.mapping.report import FIELD_NAMES
from numpyro_models.tms.surface import ACTIVE

AUTOMATIC = {"": "(found by name)"}
NONE = {"": "(none)"}
MIN_DRAWS, MAX_DRAWS = 10, 5000

_SUMMARIES = {
    "": "Range (peak to peak)",
    "sd": "Standard deviation",
    "median": "Median",
    "mean": "Mean",
}
_UNITS = {"": "µV, unless the file says otherwise", "uV": "µV", "mV": "mV", "V": "V"}
_PROJECTIONS = {"auto": "The map's own plane, given z", "xy": "x-y, which drops z"}
_FAMILIES = {
    "gaussian": "Gaussian",
    "lognormal": "Log-normal",
    "gamma": "Gamma",
    "exponential": "Exponential",
    "weibull": "Weibull",
}
_STYLE = """
.table th, .table td { padding-right: 1.2rem; }
.stale { opacity: 0.3; filter: grayscale(1); }
.alert div + div { margin-top: 0.3rem; }
"""


def page() -> Tag:
    """The page as it is before any file is chosen. The server fills in its outputs and menus."""
    panels = (
        _signal_panel(),
        _table_panel(),
        _model_panel(),
        _effects_panel(),
        _priors_panel(),
        _run_panel(),
    )
    sidebar = ui.sidebar(
        ui.input_file("upload", f"Brainsight export, workbook or table (up to {MAX_MB} MB)"),
        ui.input_action_button("sample", "Use the simulated sample"),
        ui.accordion(*panels, open="Model", multiple=False),
        ui.div(
            ui.input_action_button("fit", "Fit the model", class_="btn-primary flex-fill"),
            ui.input_action_button("stop", "Stop"),
            class_="d-flex gap-2",
        ),
        width=340,
        gap="0.6rem",
    )
    tabs = ui.navset_underline(
        ui.nav_panel("Data", *_data_tab()),
        ui.nav_panel("Maps", ui.output_ui("questions"), ui.output_ui("maps")),
        ui.nav_panel("Residuals", ui.output_ui("residuals")),
        ui.nav_panel("Summary", ui.output_ui("parameters")),
        ui.nav_panel("Compare", *_compare_tab()),
        id="tab",
        header=ui.div(class_="mb-3"),
    )
    style = ui.head_content(ui.tags.style(_STYLE))
    return ui.page_sidebar(sidebar, style, ui.output_ui("status"), tabs, title="TMS motor mapping")


def questions(threshold: float) -> Tag:
    """The box in which to ask for the exceedance of another amplitude than `threshold` µV."""
    return ui.div(
        ui.input_numeric("threshold", "Amplitude (µV)", threshold, width="10rem"),
        ui.input_action_button("ask", "Exceedance probability", class_="mb-3"),
        class_="d-flex flex-wrap gap-2 align-items-end",
    )


def _data_tab() -> list[Tag]:
    return [
        ui.output_ui("findings"),
        ui.output_ui("pulses"),
        ui.panel_conditional(
            "output.pulses",
            ui.input_slider("replicate", "Replicate to pick out", 1, 10, 1, step=1),
        ),
        ui.output_data_frame("rows"),
    ]


def _compare_tab() -> list[Tag]:
    menus = ui.div(
        ui.input_select("first", "First visit or muscle", []),
        ui.input_select("second", "Second visit or muscle", []),
        ui.input_action_button("compare", "Compare the maps", class_="btn-primary mb-3"),
        class_="d-flex flex-wrap gap-2 align-items-end",
    )
    return [ui.panel_conditional("input.first", menus), ui.output_ui("comparison")]


# Each panel is named after the attribute of `Settings` that holds its choices.


def _signal_panel() -> ui.AccordionPanel:
    return ui.accordion_panel(
        "Signal",
        ui.input_select("unit", "Unit of the file's amplitudes", _UNITS),
        _optional("floor", "Floor: censor up to (µV)"),
        ui.input_checkbox("keep_outliers", "Keep far-off pulses"),
        ui.input_select("projection", "Projection", _PROJECTIONS),
        ui.input_select("summary", "Summary of a waveform", _SUMMARIES),
        _text("window", "Window (ms from the pulse)", "15,50"),
        _text("timing", "Timing (first sample and step, ms)", "-50,0.333"),
        _optional("channel", "EMG channel"),
    )


def _table_panel() -> ui.AccordionPanel:
    return ui.accordion_panel(
        "Table",
        ui.input_select(
            "where", "Rows to keep (all, if none is chosen)", [], multiple=True, size="4"
        ),
        *(ui.input_select(f"column_{role}", f"Column for {role}", AUTOMATIC) for role in ROLES),
        ui.input_checkbox("no_header", "No header: number the columns"),
        _text("sheet", "Sheet, if not the one with the longest waveforms", "RawData"),
    )


def _model_panel() -> ui.AccordionPanel:
    return ui.accordion_panel(
        "Model",
        ui.input_select("response", "Response", {"log": "Log MEP", "raw": "Raw MEP"}),
        ui.input_select("family", "Family", _FAMILIES),
        ui.input_select("field", "Spatial field", FIELD_NAMES),
    )


def _effects_panel() -> ui.AccordionPanel:
    return ui.accordion_panel(
        "Effects",
        ui.input_select("fixed", "Fixed effects", [], multiple=True, size="4"),
        ui.input_select("random", "Random intercepts", [], multiple=True, size="4"),
        ui.input_select("smooth", "Smooth effect", NONE),
        ui.input_checkbox("restricted", "Restricted spatial regression"),
    )


def _priors_panel() -> ui.AccordionPanel:
    is_lattice = f"{list(LATTICES)}.includes(input.field)"  # in JavaScript
    return ui.accordion_panel(
        "Priors",
        ui.p("An empty value is scaled to the data.", class_="small"),
        ui.panel_conditional(f"!{is_lattice}", _prior("range", "Range (mm) is under")),
        _prior("field_sd", "Field sd is over"),
        _prior("noise_sd", "Noise sd is over"),
        _prior("effect_sd", "Effect sd is over"),
        ui.panel_conditional(
            is_lattice,
            ui.p("Or a gamma prior on the field's precisions:", class_="small"),
            ui.layout_columns(
                _optional("precision_shape", "Shape"),
                _optional("precision_rate", "Rate"),
            ),
        ),
    )


def _run_panel() -> ui.AccordionPanel:
    return ui.accordion_panel(
        "Run",
        ui.input_numeric(
            "draws",
            "Draws per chain (empty: until converged)",
            None,  # type: ignore[arg-type]
            min=MIN_DRAWS,
            max=MAX_DRAWS,
        ),
        ui.input_numeric("seed", "Seed", 0, min=0),
        ui.input_numeric("active", "Amplitude of the active area (µV)", ACTIVE),
    )


def _optional(name: str, label: str) -> Tag:
    """A box for a number that may stay empty."""
    return ui.input_numeric(name, label, None, update_on="blur")  # type: ignore[arg-type]


def _text(name: str, label: str, example: str) -> Tag:
    return ui.input_text(name, label, placeholder=f"such as {example}", update_on="blur")


def _prior(name: str, label: str) -> Tag:
    """The two boxes of a penalised-complexity prior: its threshold and its probability."""
    probability = f"{name}_probability"
    return ui.layout_columns(
        _optional(f"{name}_threshold", label),
        ui.input_numeric(probability, "with probability", getattr(Priors, probability), step=0.01),
        class_="small",
    )
