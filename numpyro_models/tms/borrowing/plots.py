"""Pictures of the windows, of what was borrowed, and of the smooth. The maps are in `tms.plots`."""

import numpy as np
import shapely
from matplotlib.figure import Figure

from numpyro_models.inference import Fit
from numpyro_models.report import COLOURS, literal, new_figure
from numpyro_models.spatial.knots import union
from numpyro_models.tms.borrowing import analysis
from numpyro_models.tms.borrowing.data import Data
from numpyro_models.tms.plots import draw_pulses

_ACROSS = 3


def visits(data: Data) -> Figure:
    """Each set of pulses in the same colours, with its knots and the current window."""
    panels = [("Current", data.pulses, data.additive.knots)]
    panels += [(name, data.histories[name], visit.knots) for name, visit in data.earlier.items()]
    rows, columns = -(-len(panels) // _ACROSS), min(len(panels), _ACROSS)
    size = min(9.6, 4.8 * columns), rows * (4 if columns < _ACROSS else 3)
    figure, axes = new_figure(rows, columns, size=size, squeeze=False, sharex=True, sharey=True)
    low, high = np.quantile(np.concatenate([one.response for _, one, _ in panels]), [0.01, 0.99])
    outline = shapely.get_coordinates(union([data.pulses.points]))
    for ax, (name, pulses, knots) in zip(axes.flat, panels, strict=False):
        ax.plot(*knots.points.T, "+", color="0.6", markersize=4, zorder=0)
        ax.plot(*outline.T, color=COLOURS[1], linewidth=1)
        dots = draw_pulses(ax, pulses, size=min(30, 8000 / len(pulses)), vmin=low, vmax=high)
        ax.set(aspect="equal", title=literal(name[-30:]))
        ax.locator_params(axis="x", nbins=3)
    for ax in axes.flat[len(panels) :]:
        ax.set_visible(False)
    figure.colorbar(dots, ax=axes, label=data.pulses.label, shrink=0.85)
    return figure


def borrowing(fit: Fit) -> Figure:
    """The posterior of each history's share, and of its power or its field's concordance."""
    panels = {"Share of the information": fit.draws("borrowed")}
    if "omega" in fit.posterior:
        panels["Power, omega"] = fit.draws("omega")
    if "field_concordance" in fit.posterior:
        panels["Concordance with the current field"] = fit.draws("field_concordance")
    names = [literal(name[-30:]) for name in fit.data.earlier]
    size = 4.8 * len(panels), 1.3 + 0.45 * len(names)
    figure, axes = new_figure(1, len(panels), size=size, squeeze=False, sharey=True)
    for ax, (title, draws) in zip(axes.flat, panels.items(), strict=True):
        ends = np.quantile(draws, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
        rows = np.arange(len(names))
        ax.hlines(rows, ends[0], ends[4], color=COLOURS[5], linewidth=2)
        ax.hlines(rows, ends[1], ends[3], color=COLOURS[0], linewidth=7)
        ax.plot(ends[2], rows, "o", color="white", markeredgecolor="black")
        ax.set(title=title, xlim=(-0.02, 1.02), ylim=(len(names) - 0.5, -0.5))
        ax.set_yticks(rows, names)
    return figure


def smooth(fit: Fit) -> Figure:
    """The smooth's posterior mean and 95% band."""
    figure, ax = new_figure(size=(5.5, 3.2))
    curve = analysis.smooth_effect(fit)
    ax.fill_between(curve.index, curve["lower"], curve["upper"], color=COLOURS[5], alpha=0.4)
    ax.plot(curve["mean"])
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.set(title="Smooth effect", xlabel=literal(curve.index.name), ylabel=fit.data.pulses.label)
    return figure
