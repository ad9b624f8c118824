"""The page: choices on the left, data and results in tabs."""

from htmltools import Tag
from shiny import ui

from numpyro_models.app.uploads import MAX_MB
from numpyro_models.tms.mapping import Priors
from numpyro_models.tms.mapping.report import FIELD_NAMES
from numpyro_models.tms.surface import ACTIVE, THRESHOLD

ROLES = ("x", "y", "z", "mep", "target")
AUTOMATIC, NONE = {"": "(found by name)"}, {"": "(none)"}
MAX_DRAWS = 5000

_SUMMARIES = {"": "Range (peak to peak)", "sd": "Standard deviation", "median": "Median"}
_SUMMARIES |= {"mean": "Mean"}
_FAMILIES = {"gaussian": "Gaussian", "lognormal": "Log-normal", "gamma": "Gamma"}
_FAMILIES |= {"exponential": "Exponential", "weibull": "Weibull"}


def page() -> Tag:
    sidebar = ui.sidebar(
        ui.input_file("upload", f"Brainsight export, workbook or table (up to {MAX_MB} MB)"),
        ui.input_action_button("sample", "Use the simulated sample"),
        ui.accordion(*_choices(), open="Model", multiple=False),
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
        id="tab",
        header=ui.div(class_="mb-3"),
    )
    style = ui.head_content(ui.tags.style(".table th, .table td { padding-right: 1.2rem; }"))
    return ui.page_sidebar(sidebar, style, ui.output_ui("status"), tabs, title="TMS motor mapping")


def questions() -> Tag:
    """What can be asked of a finished fit."""
    return ui.div(
        ui.input_numeric("threshold", "Amplitude (µV)", THRESHOLD, width="10rem"),
        ui.input_action_button("ask", "Exceedance probability", class_="mb-3"),
        ui.download_button("report", "Download the report", class_="mb-3 ms-auto"),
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


def _choices() -> list[ui.AccordionPanel]:
    lattice = "['icar', 'bym', 'leroux'].includes(input.field)"
    return [
        ui.accordion_panel(
            "Signal",
            ui.input_select("summary", "Summary of a waveform", _SUMMARIES),
            _text("window", "Window (ms from the pulse)", "15,50"),
            _text("timing", "Timing (first sample and step, ms)", "-50,0.333"),
            _optional("channel", "EMG channel"),
            _text("sheet", "Sheet, if not the one with the longest waveforms", "RawData"),
            _optional("floor", "Floor: censor up to (µV)"),
            ui.input_select("projection", "Projection", {"xy": "x-y", "tangent": "Tangent"}),
        ),
        ui.accordion_panel(
            "Columns", *(ui.input_select(f"column_{role}", role, AUTOMATIC) for role in ROLES)
        ),
        ui.accordion_panel(
            "Model",
            ui.input_select("response", "Response", {"log": "Log MEP", "raw": "Raw MEP"}),
            ui.input_select("family", "Family", _FAMILIES),
            ui.input_select("field", "Spatial field", FIELD_NAMES),
        ),
        ui.accordion_panel(
            "Effects",
            ui.input_select("fixed", "Fixed effects", [], multiple=True, size="4"),
            ui.input_select("random", "Random intercepts", [], multiple=True, size="4"),
            ui.input_select("smooth", "Smooth effect", NONE),
            ui.input_checkbox("restricted", "Restricted spatial regression"),
        ),
        ui.accordion_panel(
            "Priors",
            ui.p("An empty value is scaled to the data.", class_="small"),
            ui.panel_conditional(f"!{lattice}", _prior("range", "Range is under")),
            _prior("field_sd", "Field sd is over"),
            _prior("noise_sd", "Noise sd is over"),
            _prior("effect_sd", "Effect sd is over"),
            ui.panel_conditional(
                lattice,
                ui.p("Or a gamma prior on the field's precisions:", class_="small"),
                ui.layout_columns(
                    _optional("precision_shape", "Shape"),
                    _optional("precision_rate", "Rate"),
                ),
            ),
        ),
        ui.accordion_panel(
            "Run",
            ui.input_numeric("draws", "Draws per chain", 750, min=10, max=MAX_DRAWS),
            ui.input_numeric("seed", "Seed", 0, min=0),
            ui.input_numeric("active", "Amplitude of the active area (µV)", ACTIVE),
        ),
    ]


def _optional(name: str, label: str) -> Tag:
    return ui.input_numeric(name, label, None, update_on="blur")  # type: ignore[arg-type]


def _text(name: str, label: str, example: str) -> Tag:
    return ui.input_text(name, label, placeholder=f"such as {example}", update_on="blur")


def _prior(name: str, label: str) -> Tag:
    probability = f"{name}_probability"
    return ui.layout_columns(
        _optional(f"{name}_threshold", label),
        ui.input_numeric(probability, "with probability", getattr(Priors, probability), step=0.01),
        class_="small",
    )
