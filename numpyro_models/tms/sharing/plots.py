"""Pictures of what the subjects share, of their maps, and of their effects."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from numpyro_models.inference import Fit
from numpyro_models.report import COLOURS, literal, new_figure
from numpyro_models.spatial.knots import union
from numpyro_models.tms.plots import draw_map, draw_surface
from numpyro_models.tms.sharing import analysis
from numpyro_models.tms.sharing.data import Data

_PAIR = (9.6, 4.3)
_PER_ROW = 3


def replicates(fit: Fit) -> Figure:
    """Each replicate's probability of being shared, and each pair's of having one atom."""
    data, table = fit.data, analysis.replicates(fit)
    figure, (left, right) = new_figure(1, 2, size=_PAIR)
    place = np.arange(len(table))
    left.bar(place, table["shared"], color=COLOURS[5], label="from the shared process")
    left.bar(place, table["with_others"], color=COLOURS[0], label="and used by another subject")
    left.set(title="Is a replicate shared?", ylabel="probability", ylim=(0, 1.02))
    figure.legend(loc="outside lower left", ncols=2, frameon=False)
    image = right.imshow(analysis.similarity(fit), cmap="Blues", vmin=0, vmax=1)
    figure.colorbar(image, label="probability", shrink=0.85)
    right.set_title("Do two replicates have one map?")
    ends = np.cumsum(np.bincount(data.subject_of_replicate)) - 0.5
    middles, names = (ends + np.append(-0.5, ends[:-1])) / 2, _short(data.subjects)
    for ax in (left, right):
        ax.set_xticks(middles, names, rotation=90 * (sum(map(len, names)) > 30))
    right.set_yticks(middles, names)
    for end in ends[:-1]:
        for line in (left.axvline, right.axvline, right.axhline):
            line(end, color="0.4", linewidth=0.6)
    return figure


def shared_surface(fit: Fit) -> Figure:
    """The shared field about its mean, and its sd, in the common plane."""
    shared = analysis.shared_surface(fit)
    figure, axes = new_figure(1, 2, size=_PAIR)
    grid, most = shared.grid, np.abs(np.nan_to_num(shared.mean)).max()
    panels = [
        (shared.mean, "The shared map", f"{fit.data.pulses.label}, less its mean", "RdBu_r", -most),
        (shared.sd, "Its uncertainty", "posterior sd", "magma", 0),
    ]
    for ax, (values, title, label, colours, low) in zip(axes, panels, strict=True):
        image = grid.image(values)
        mesh = ax.pcolormesh(grid.x, grid.y, image, cmap=colours, vmin=low, vmax=-low or None)
        figure.colorbar(mesh, label=label, shrink=0.85)
        _frame(ax, title)
    return figure


def surfaces(fit: Fit) -> Figure:
    """For each subject, the expected response with its hotspot, and under it the exceedance."""
    data, threshold = fit.data, fit.options["threshold"]
    columns = min(len(data.subjects), _PER_ROW)
    rows = 2 * -(-len(data.subjects) // columns)
    figure, axes = new_figure(rows, columns, size=(3.2 * columns + 0.6, 2.7 * rows), squeeze=False)
    low, high = np.quantile(data.pulses.response, [0.01, 0.99])
    pairs = list(zip(axes[::2].flat, axes[1::2].flat, strict=True))
    for (upper, lower), name, title in zip(
        pairs, data.subjects, _short(data.subjects), strict=False
    ):
        surface = analysis.surface(fit, name)
        draw_surface(upper, surface, limits=(low, high))
        upper.set_title(title)
        chance, over = surface.exceedance(threshold), f"Next pulse over {threshold:g}"
        draw_map(lower, surface, chance, over, "probability", cmap="cividis", vmin=0, vmax=1)
    for ax in np.ravel(pairs[len(data.subjects) :]):
        ax.set_visible(False)
    return figure


def alignment(data: Data) -> Figure:
    """Every subject's pulses in the common plane, and the knots."""
    figure, ax = new_figure(size=(6.4, 4.6))
    for j, (rows, name) in enumerate(zip(data.rows, _short(data.subjects), strict=True)):
        colour = COLOURS[j % len(COLOURS)]
        ax.scatter(*data.points[rows].T, s=5, color=colour, label=name, linewidths=0)
        if (hull := union([data.points[rows]])).area:
            ax.plot(*hull.exterior.xy, color=colour, linewidth=0.8)
    ax.plot(*data.knots.points.T, "+", color="0.3", label="knots")
    columns = 1 + len(data.subjects) // 16
    figure.legend(loc="outside right upper", frameon=False, ncols=columns, fontsize=8)
    _frame(ax, "The aligned maps")
    return figure


def effects(fit: Fit) -> Figure | None:
    """Each subject's replicate intercepts and smooth, with 95% bands; None without either."""
    data, curves = fit.data, {}
    if "replicate" in data.effects.estimated:
        curves["Replicates' intercepts"] = analysis.intercepts(fit)
    if "smooth" in data.effects.estimated:
        curves["Smooth effect"] = analysis.smooth_effect(fit)
    if not curves:
        return None
    figure, axes = new_figure(1, len(curves), size=(4.2 * len(curves) + 1.2, 3.6), squeeze=False)
    for ax, (title, table) in zip(axes.flat, curves.items(), strict=True):
        for name in data.subjects:
            curve = table.xs(name)
            (line,) = ax.plot(curve["mean"])
            ax.fill_between(
                curve.index, curve["lower"], curve["upper"], color=line.get_color(), alpha=0.15
            )
        ax.axhline(0, color="0.5", linewidth=0.8)
        ax.set(title=title, xlabel=literal(table.index.names[1]))
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    axes[0, 0].set_ylabel(f"effect on the {data.pulses.label}")
    lines = axes[0, 0].lines[: len(data.subjects)]
    figure.legend(lines, _short(data.subjects), loc="outside right upper", frameon=False)
    return figure


def _short(names: list[str]) -> list[str]:
    return [literal(name[-24:]) for name in names]


def _frame(ax: Axes, title: str) -> None:
    ax.set(aspect="equal", title=title, xlabel="aligned x", ylabel="aligned y")
    if np.abs(ax.get_xlim()).max() >= 1000:
        ax.locator_params(axis="x", nbins=3)
