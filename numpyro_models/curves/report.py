"""The findings of a fit in words and pictures, and its tables."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from numpyro_models.curves import analysis, plots
from numpyro_models.curves.data import LEVELS, Data
from numpyro_models.inference import Fit
from numpyro_models.io.text import counted, write_csv
from numpyro_models.report import Picture, Section

OUTPUTS = ("correlation.csv", "group_curves.csv", "subject_curves.csv", "contrasts.csv")


def write_outputs(fit: Fit, folder: Path) -> None:
    tables = [analysis.correlation(fit), analysis.group_curves(fit), analysis.subject_curves(fit)]
    if len(fit.data.groups) > 1:
        tables.append(analysis.pairwise(fit))
    for name, table in zip(OUTPUTS, tables, strict=False):
        write_csv(table, folder / name)


def sections(fit: Fit) -> list[Section]:
    sections = [_correlation(fit), _curves(fit)]
    if len(fit.data.groups) > 1:
        sections.append(_differences(fit))
    return [*sections, _units(fit), _design(fit)]


def _correlation(fit: Fit) -> Section:
    title, data = "Correlation between units", fit.data
    if fit.options["independent"]:
        return Section(title, ["This model takes the units of a subject to be independent."])
    table = analysis.correlation(fit, _telling_distances(data))
    near = table[table["distance"] == table["distance"].min()]
    findings = [
        (f"In {row.group}, two" if "group" in table else "Two")
        + f" units of one subject at a distance of {_number(row.distance)}, as is typical of "
        f"nearest neighbours, have a correlation of {row.mean:.2f} (95% interval {row.lower:.2f} "
        f"to {row.upper:.2f})."
        for row in near.itertuples()
    ]
    if (near["lower"] < 0.05).all():
        findings.append("The data are consistent with little or no correlation.")
    limits = {"range": fit.priors.range_limit(data) * data.diameter}
    for name, limit in (limits | {"smoothness": fit.priors.smoothness_max}).items():
        if np.mean(fit.draws(name) > 0.8 * limit, axis=0).max() > 0.05:
            findings.append(
                f"The {name} reaches its prior's limit of {_number(limit)}, so the data alone do "
                "not bound it. Rely on the correlations at the distances that were observed."
            )
    picture = Picture(plots.correlation(fit), "The posterior mean and its 95% band.")
    rounded = table.round(dict.fromkeys(["mean", "lower", "upper"], 2))
    return Section(title, [" ".join(findings), picture, rounded])


def _curves(fit: Fit) -> Section:
    caption = "Each group's curve with its pointwise 95% band, and each subject's mean curve."
    blocks: list[str | Picture] = [Picture(plots.groups(fit), caption)]
    if _groups_stray(fit):
        blocks.append(
            "Somewhere along the curve, a group's subjects lie to one side of its curve, by more "
            "than their spread explains. The coefficients' covariance does not suit these data, so "
            "treat the group curves and their differences with care. "
            + ("Try --covariance unstructured. " if fit.options["covariance"] == "reduced" else "")
            + "Fewer knots or a transformed response may help."
        )
    return Section("Curves", blocks)


def _groups_stray(fit: Fit) -> bool:
    """A t test, in each third, of the subjects' mean departures from their group's curve."""
    data = fit.data
    own = fit.draws("group_coef").mean(0)[data.indices.group]
    departure = pd.Series(data.value - (own * data.splines[0].basis(data.position)).sum(1))
    means = departure.groupby([_thirds(data), *data.indices[:2]]).mean().groupby(level=[0, 1])
    freedom = (means.size() - 1).groupby(level=0).transform("sum")
    variance = (means.var(ddof=0) * means.size()).groupby(level=0).transform("sum") / freedom
    score = means.mean().abs() * np.sqrt(means.size() / variance)
    return bool((stats.t.sf(score, freedom) < 0.001 / len(score)).any())


def _thirds(data: Data) -> np.ndarray:
    return np.minimum(3 * data.position, 2).astype(int)


def _differences(fit: Fit) -> Section:
    rows = []
    for (first, second), table in analysis.pairwise(fit).groupby(["first", "second"], sort=False):
        average = analysis.average(fit, {first: 1, second: -1})
        rows.append(
            {"first": first, "second": second, "average difference": average["mean"]}
            | {"lower": average["lower"], "upper": average["upper"]}
            | {"first is higher at": _stretches(table["position"], table["simultaneous_lower"] > 0)}
            | {"first is lower at": _stretches(table["position"], table["simultaneous_upper"] < 0)}
        )
    summary = pd.DataFrame(rows)
    differing = (summary.iloc[:, -2:] != "nowhere").any(axis=1).sum()
    text = (
        f"For {differing} of {counted(len(rows), 'pair')} of groups, the simultaneous 95% band "
        "excludes zero somewhere along the curve. The table gives those positions, and the average "
        "difference with its 95% interval. No allowance is made for the number of pairs."
    )
    shown = f"the first {plots.MOST_PAIRS} pairs" if len(rows) > plots.MOST_PAIRS else "each pair"
    picture = Picture(plots.pairwise(fit), f"The difference for {shown} of groups.")
    return Section("Differences between groups", [text, picture, summary])


def _units(fit: Fit) -> Section:
    data, noise_sd = fit.data, fit.draws("noise_sd").mean()
    group, subject = data.subjects.iloc[0]
    coefficients = (fit.draws(f"{level}_coef").mean(0, dtype=float) for level in LEVELS)
    residual = data.value - data.evaluate(*coefficients)
    text = f"Measurements scatter around their unit's curve with an sd of {_number(noise_sd)}."
    # The prior adds twice its scale to the sum of squares.
    if 2 * fit.priors.noise_scale > 0.1 * len(data.value) * (noise_sd / data.scale) ** 2:
        text += " Much of that comes from the prior: try a smaller noise_scale."
    spread = pd.Series(residual).groupby(_thirds(data)).std()
    if spread.max() > 2 * spread.min():
        text += (
            f" The scatter is not even along the curves, as the model takes it to be: its sd runs "
            f"from {_number(spread.min())} in one third to {_number(spread.max())} in another. "
            "Consider transforming the response, for example to its logarithm."
        )
    caption = f"Some units of subject {subject} in group {group}."
    return Section(
        "Fit to the measurements", [text, Picture(plots.units(fit, group, subject), caption)]
    )


def _design(fit: Fit) -> Section:
    data = fit.data
    splines = "; ".join(
        f"{level}s, degree {spline.degree} with {counted(len(spline.knots), 'knot')}"
        for level, spline in zip(LEVELS, data.splines, strict=True)
    )
    text = (
        f"{data.description}. Splines: {splines}. The coefficients' covariances are "
        f"{fit.options['covariance']}."
    )
    caption = "The units' places, and the distances between units of one subject."
    return Section("Data and model", [text, Picture(plots.locations(data), caption)])


def _telling_distances(data: Data) -> np.ndarray:
    """From the typical distance to a nearest neighbour up to the diameter, to two digits."""
    nearest = []
    for units in data.members:
        apart = np.linalg.norm(data.location[units, None] - data.location[units], axis=2)
        nearest += [row[row > 0].min() for row in apart if row.any()]
    return np.unique(
        [float(f"{d:.2g}") for d in np.geomspace(np.median(nearest), data.diameter, 5)]
    )


def _stretches(position: pd.Series, holds: pd.Series) -> str:
    runs = position[holds].groupby((~holds).cumsum()[holds])
    return (
        ", ".join(f"{_number(run.min())} to {_number(run.max())}" for _, run in runs) or "nowhere"
    )


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
