"""The end of every report: convergence, and how the run was made."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from numpyro_models.io.text import counted, listing
from numpyro_models.report.figures import literal, new_figure
from numpyro_models.report.html import Picture, Section

_TABLE_ROWS, _TRACES = 15, 6


def closing_sections(
    posterior: xr.Dataset, sample_stats: xr.Dataset, summary: pd.DataFrame, info: dict[str, Any]
) -> list[Section]:
    """The sections on convergence and on how the run was made."""
    if info.get("approximation"):  # there are no chains to diagnose
        return [Section("The run", _run(info))]
    slowest = summary.sort_values("ess_bulk", kind="stable").head(_TABLE_ROWS)
    text = (
        "R-hat compares the chains, and the usual aim is under 1.01. The effective sample size "
        "(ESS) is the number of independent draws that they are worth, and the usual aim is 400. "
        f"These are the {len(slowest)} slowest of {len(summary):,} parameters; summary.csv has "
        "them all."
    )
    stopping = info.get("stopping", {})
    if stopping.get("reason") == "converged":
        text += f" The run went on until it passed its checks, with an ESS of {stopping['ess']:,}."
    elif stopping.get("reason") == "cap":
        text += " The run reached its greatest length before it passed its checks."
    if "diverging" in sample_stats:
        text += f" Divergent draws: {int(sample_stats['diverging'].sum()):,}."
    table = slowest.drop(columns="mcse_mean").round({"ess_bulk": 0, "ess_tail": 0})
    if "robust_sd" in table:  # the model's findings have their own uncertainty, and not this one
        table = table[["ess_bulk", "ess_tail", "r_hat"]].copy()
    table["r_hat"] = table["r_hat"].map("{:.3f}".format)
    blocks: list[Any] = [text, table]
    if len(summary):
        checked = posterior.drop_vars(info["unchecked"], errors="ignore")
        caption = "The slowest parameters. Chains that have converged overlap and show no trend."
        blocks.append(Picture(_traces(checked, summary), caption))
    return [Section("Diagnostics", blocks), Section("The run", _run(info))]


def _traces(posterior: xr.Dataset, summary: pd.DataFrame) -> Figure:
    """Trace plots of the slowest element of each variable, and then of the next slowest."""
    values = [v.to_numpy().reshape(*v.shape[:2], -1) for v in posterior.data_vars.values()]
    owner = np.repeat(np.arange(len(values)), [v.shape[2] for v in values])
    ess = pd.Series(summary["ess_bulk"].fillna(np.inf).to_numpy())
    chosen = np.lexsort((ess, ess.groupby(owner).rank(method="first")))[:_TRACES]
    rows = (len(chosen) + 1) // 2
    figure, axes = new_figure(rows, 2, size=(9.6, 1.7 * rows + 0.3), squeeze=False)
    draws = np.concatenate(values, -1)
    for ax, i in zip(axes.flat, chosen, strict=False):
        ax.plot(draws[..., i].T, linewidth=0.5, alpha=0.8)
        ax.set_title(literal(summary.index[i]), fontsize=10)
    for ax in axes.flat[len(chosen) :]:
        ax.set_visible(False)
    figure.supxlabel("kept draw", fontsize=10)
    return figure


def _run(info: dict[str, Any]) -> list[str]:
    options, seconds = dict(info["options"]), info["seconds"]
    chains, warmup, draws, thin, seed, _ = (
        options.pop(name) for name in ("chains", "warmup", "draws", "thin", "seed", "first_chain")
    )
    seeds = sorted({seed for seed, _ in info.get("streams", [(seed, 0)])})
    lines = [
        f"{counted(chains, 'chain')} of {counted(draws, 'draw')}, one every "
        f"{counted(thin, 'iteration')} after {warmup:,} of warm-up, with seed {listing(seeds)}, "
        f"on the {info['device'].upper()}. Set-up and compilation took "
        f"{seconds['compile']:.0f} s, warm-up {seconds['warmup']:.0f} s and sampling "
        f"{seconds['sampling']:.0f} s."
    ]
    groups = {"Options": options, "Priors": info["priors"], "Versions": info["versions"]}
    for title, values in groups.items():
        if given := [f"{name} = {value}" for name, value in values.items() if value is not None]:
            lines.append(f"{title}: {', '.join(given)}.")
    return lines
