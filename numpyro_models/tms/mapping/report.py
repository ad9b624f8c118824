"""The findings of a fit, in words and pictures."""

import numpy as np
import pandas as pd

from numpyro_models.inference import Fit
from numpyro_models.io.text import counted
from numpyro_models.report import Picture, Section
from numpyro_models.tms import plots as maps
from numpyro_models.tms.mapping import analysis, plots
from numpyro_models.tms.mapping.data import Data
from numpyro_models.tms.mapping.observations import criteria, residuals
from numpyro_models.tms.report import (
    criteria_section,
    describe_plane,
    describe_units,
    hotspot_section,
)
from numpyro_models.tms.results import levels

FIELD_NAMES = {
    "spde": "SPDE",
    "matern": "exact Matérn",
    "icar": "ICAR",
    "bym": "BYM",
    "leroux": "Leroux",
}


def sections(fit: Fit[Data]) -> list[Section]:
    """The map's findings, the data, the parameters, and how well the model fits."""
    pulses = fit.data.pulses
    threshold, active = levels(fit)
    caption = "The pulses as they were modelled. On the right, a censored one is at the floor."
    picture = Picture(maps.pulses(pulses, active=active), caption)
    return [
        hotspot_section(analysis.surface(fit), threshold, active, provenance=fit.data.provenance),
        Section("Data and model", [describe(fit.data), picture]),
        parameter_section(fit),
        criteria_section(pulses, criteria(fit), residuals(fit)),
    ]


def describe(data: Data) -> str:
    """The data and the form of the model, as a paragraph."""
    pulses, effects = data.pulses, data.effects
    text = (
        f"{counted(len(pulses), 'pulse')} at {counted(len(set(pulses.target)), 'target')}. The "
        f"{pulses.label} has the {data.family} family and the {FIELD_NAMES[data.field]} field, in "
        f"{describe_plane(pulses)}. Fixed effects: "
        f"{', '.join(effects.design.terms)}."
    )
    if effects.groups:
        text += f" Random intercepts: {', '.join(effects.groups)}."
    if effects.smooth:
        text += f" Smooth: {effects.smooth}."
    if pulses.floor is not None:
        count = counted(int(pulses.censored.sum()), "amplitude")
        text += f" Censored at {pulses.floor:g} µV: {count}."
    return text


def parameter_table(fit: Fit[Data]) -> pd.DataFrame:
    """Hyperparameters and fixed effects: mean, sd, central 95% interval, ESS and R-hat."""
    names = (*plots.PARAMETERS, "group_sd", "beta", "beta_spatial")
    table = fit.summary[fit.summary.index.str.split("[").str[0].isin(names)]
    return table[["mean", "sd", "lower", "upper"]].assign(
        ess_bulk=table["ess_bulk"].round(), r_hat=table["r_hat"].map("{:.3f}".format)
    )


def parameter_section(fit: Fit[Data]) -> Section:
    """The hyperparameters and the fixed effects, in a table and in pictures."""
    data, blocks = fit.data, list[str | Picture | pd.DataFrame]()
    if "range" in fit.posterior:
        low, middle, high = np.quantile(fit.draws("range"), [0.025, 0.5, 0.975])
        blocks.append(
            f"Responses are nearly independent at a distance (the range) of {middle:.3g} mm, with "
            f"a 95% interval of {low:.3g} to {high:.3g} mm."
        )
        spacing = float(np.sqrt(np.median(data.mesh.mass) * 2 / np.sqrt(3)))
        if data.field == "spde" and middle < 3 * spacing:
            blocks.append(
                f"That is short for a mesh with a spacing of {spacing:.2g} mm, which blurs "
                "such detail. Fit again with a smaller --spacing, or with --field matern."
            )
    if data.effects.restricted:
        blocks.append(
            "beta is from restricted spatial regression, which credits the covariates with all "
            "that they share with the field; its intervals tend to be too narrow. beta_spatial "
            "leaves that to the field."
        )
    blocks += [describe_units(data.pulses, data.family == "gaussian"), parameter_table(fit)]
    blocks.append(Picture(plots.parameters(fit), "Posterior draws, and their medians."))
    if figure := plots.effects(fit):
        blocks.append(Picture(figure, "Posterior means with 95% intervals."))
    return Section("Parameters", blocks)
