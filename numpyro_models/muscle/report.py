"""A fit's findings in words and pictures, and its files."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from numpyro_models.inference import Fit
from numpyro_models.io.text import counted, write_csv
from numpyro_models.muscle import analysis, plots
from numpyro_models.muscle.data import Data
from numpyro_models.report import Picture, Section

OUTPUTS = ("parameters.csv", "fascicle_effects.csv", "fibre_geometry.csv")
_MOST_SECTIONS_SHOWN = 6


def write_outputs(fit: Fit, folder: Path) -> None:
    write_csv(analysis.parameter_table(fit), folder / OUTPUTS[0], index=True)
    write_csv(analysis.fascicle_table(fit), folder / OUTPUTS[1], index=True)
    write_csv(analysis.fibre_table(fit.data), folder / OUTPUTS[2])


def sections(fit: Fit) -> list[Section]:
    data, table = fit.data, analysis.parameter_table(fit)
    shown, unit = data.sections[:_MOST_SECTIONS_SHOWN], _unit(data)
    network = (
        f"Fibres joined to their neighbours; then each {unit}'s outline, with the centres joined "
        "to their neighbours. Check that the outlines follow the tissue."
    )
    maps = (
        f"Posterior mean and sd of each {unit}'s effects. Red in the intercept means more fibres "
        f"of {_type(data, 1)}; red in the edge effect, more of them near the {unit}'s edge. "
        "White is the section's overall level."
    )
    cut = [
        f"These are the first {len(shown)} of {len(data.sections)} sections. In Python, "
        "plots.network(fit.data, label) and plots.fascicles(fit, label) draw any other."
    ] * (len(shown) < len(data.sections))
    found = [
        Section("Findings", [_describe(data), *_findings(data, table)]),
        Section("Parameters", [_legend(data), table]),
        Section("Networks", [*(Picture(plots.network(data, s), network) for s in shown), *cut]),
        Section("Maps", [*(Picture(plots.fascicles(fit, s), maps) for s in shown), *cut]),
        _check(fit),
    ]
    if len(data.sections) > 1:
        caption = f"The average {unit} of each section: median and 95% interval."
        found.insert(2, Section("Sections", [Picture(plots.sections(fit), caption)]))
    return found


def _unit(data: Data) -> str:
    return "patch" if data.partition else "fascicle"


def _type(data: Data, mark: int) -> str:
    """'type II', whether the label is 'II' or 'Type II'."""
    return "type " + re.sub(r"(?i)^type\s*(?=\S)", "", data.types[mark])


def _describe(data: Data) -> str:
    groups = counted(len(data.fascicles), "fascicle")
    if data.partition:
        groups = f"a k-means partition ({len(data.fascicles):,} parts, standing in for fascicles)"
    return (
        f"{counted(len(data.mark), 'fibre')} in {groups} and "
        f"{counted(len(data.sections), 'section')}. Of the typed fibres, "
        f"{np.nanmean(data.mark):.1%} are of {_type(data, 1)}, whose probability the model "
        f"describes; the others are of {_type(data, 0)}. Figures are posterior means with 95% "
        "intervals."
    )


def _findings(data: Data, table: pd.DataFrame) -> list[str]:
    kind, unit = "T" + _type(data, 1)[1:], _unit(data)

    def say(name: str, above: str, below: str, neither: str) -> str:
        mean, lower, upper = table.loc[name, ["mean", "lower", "upper"]]
        verdict = above if lower > 0 else below if upper < 0 else f"There is no clear {neither}"
        return f"{verdict}: {name} = {mean:.3g} ({lower:.3g} to {upper:.3g})."

    def trend(name: str, where: str, subject: str = kind, words: str = "commoner rarer") -> str:
        more, less = words.split()
        neither = f"sign that {subject[0].lower()}{subject[1:]} is {more} or {less} {where}"
        return say(name, f"{subject} is {more} {where}", f"{subject} is {less} {where}", neither)

    found = [
        trend("alpha[edge]", f"towards the edge of a {unit}"),
        trend("gamma[intercept]", "towards the edge of the section"),
        say(
            "xi",
            f"A {unit} tends to resemble its neighbours",
            f"A {unit} tends to contrast with its neighbours",
            f"likeness between a {unit} and its neighbours",
        ),
        say(
            "rho",
            "Beyond these effects, neighbouring fibres tend to be of one type",
            "Beyond these effects, neighbouring fibres tend to differ in type",
            "dependence between neighbouring fibres beyond these effects",
        ),
    ]
    for level, frame in data.covariates.items():
        for term in frame.columns:
            where = f"with {term}" if frame[term].nunique() == 2 else f"as {term} rises"
            if level == "fibre":
                found.append(trend(f"fibre_coef[{term}]", where))
                continue
            found.append(trend(f"{level}_coef[{term}, intercept]", where))
            edge = f"{level}_coef[{term}, edge]"
            found.append(trend(edge, where, "The edge effect", "higher lower"))
    return found


def _legend(data: Data) -> str:
    unit = _unit(data)
    return (
        f"On the probit scale, each {unit} has an intercept and an edge effect. For either, alpha "
        "is the overall level, gamma the trend towards the section's edge, nu the weight of the "
        f"shared spatial factor, and sigma the sd of what is left in a {unit}. rho and xi are the "
        f"dependence between neighbours, for fibres and for the factor. nu[intercept] is "
        "positive by convention. A covariate's coefficient is per unit of that covariate."
    )


def _check(fit: Fit) -> Section:
    replicated = analysis.replicate_pairs(fit)
    table = analysis.pair_check(fit, replicated)
    outside = table.index[
        (table["observed"] < table["lower"]) | (table["observed"] > table["upper"])
    ]
    verdict = (
        f"The observed count ({', '.join(outside)}) lies outside the central 95% of replicates, so "
        "the model misses some of the pattern between neighbours. Read its intervals with caution."
        if len(outside)
        else "All three observed counts lie within the central 95% of replicates. As rho is fitted "
        "to much the same pattern, this rules out a gross misfit only."
    )
    caption = f"Counts in {len(replicated)} sets of types drawn from the fitted model."
    picture = Picture(plots.pair_check(fit, replicated), caption)
    return Section("Check on like-typed neighbours", [verdict, picture, table])
