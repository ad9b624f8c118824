"""Pictures of pulses, of a `Surface` and of residuals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from numpyro_models.report import COLOURS, literal, new_figure
from numpyro_models.tms.data import Pulses
from numpyro_models.tms.surface import THRESHOLD, Surface

_PAIR = (9.6, 4.3)
_MOST_LABELS = 40


def pulses(pulses: Pulses, replicate: int | None = None) -> Figure:
    """The data on the map and by target. One replicate can be picked out."""
    figure, (left, right) = new_figure(1, 2, size=_PAIR)
    figure.colorbar(draw_pulses(left, pulses, size=26), label=pulses.label)
    _frame(left, pulses, "Pulses")
    codes, names = pd.factorize(pulses.target)
    groups = [pulses.response[codes == code] for code in range(len(names))]
    right.boxplot(groups, flierprops={"markersize": 2}, medianprops={"color": COLOURS[0]})
    if replicate is not None:
        chosen = pulses.replicate == replicate
        style: dict[str, Any] = {"color": COLOURS[1], "s": 14, "zorder": 3}
        right.scatter(codes[chosen] + 1, pulses.response[chosen], **style)
        right.legend(right.collections, [f"replicate {replicate}"], frameon=False)
    shown = np.arange(0, len(names), 1 + (len(names) - 1) // _MOST_LABELS)
    right.set_xticks(shown + 1, [literal(n[-24:]) for n in names[shown]], rotation=90, fontsize=7)
    right.set(title="Targets, in the order of testing")
    return figure


def surface(surface: Surface) -> Figure:
    """The expected response under the pulses, and its sd."""
    figure, (left, right) = new_figure(1, 2, size=_PAIR)
    draw_surface(left, surface)
    draw_map(right, surface, surface.sd, "Its uncertainty", "posterior sd", cmap="magma", vmin=0)
    right.scatter(*surface.pulses.points.T, s=2, color="white", linewidths=0)
    return figure


def hotspot(surface: Surface, threshold: float = THRESHOLD) -> Figure:
    """Where the peak may lie, and the chance of exceeding an amplitude."""
    figure, (left, right) = new_figure(1, 2, size=_PAIR)
    grid, density = surface.grid, surface.peak_probability
    density = grid.smooth(density, 1.5) if surface.sites is None else density
    label = "probability per unit area"
    draw_map(left, surface, density / grid.step**2, "Where the peak lies", label, cmap="Blues")
    left.scatter(*surface.pulses.points.T, s=2, color="0.4", linewidths=0)
    _mark_hotspot(left, surface)
    title, chance = f"Next pulse over {threshold:g}", surface.exceedance(threshold)
    draw_map(right, surface, chance, title, "probability", cmap="cividis", vmin=0, vmax=1)
    return figure


def residuals(pulses: Pulses, residuals: np.ndarray) -> Figure:
    """Quantile residuals against the normal distribution, and on the map."""
    figure, (left, right) = new_figure(1, 2, size=_PAIR)
    ranks = np.arange(1, len(residuals) + 1)
    order_statistic = stats.beta(ranks, ranks[::-1])
    low, middle, high = stats.norm.ppf(order_statistic.ppf([[0.025], [0.5], [0.975]]))
    left.fill_between(middle, low, high, color="0.88")
    left.axline((0, 0), slope=1, color="0.4", linewidth=1)
    left.scatter(middle, np.sort(residuals), s=10)
    left.set(title="Quantile residuals", xlabel="normal quantile", ylabel="residual")
    dots = right.scatter(
        *pulses.points.T, c=residuals, s=20, cmap="RdBu_r", vmin=-3, vmax=3, ec="0.5", lw=0.3
    )
    figure.colorbar(dots, label="residual")
    _frame(right, pulses, "On the map")
    return figure


def draw_surface(
    ax: Axes,
    surface: Surface,
    title: str = "Expected response",
    limits: tuple[float, float] | None = None,
) -> None:
    """One panel: the mean, the pulses in the same colours, and the hotspot with its region."""
    pulses = surface.pulses
    if limits is None:
        low, high = np.quantile(pulses.response, [0.01, 0.99])
        limits = min(low, surface.mean.min()), max(high, surface.mean.max())
    draw_map(ax, surface, surface.mean, title, pulses.label, vmin=limits[0], vmax=limits[1])
    draw_pulses(ax, pulses, size=min(14, 8000 / len(pulses)), vmin=limits[0], vmax=limits[1])
    _mark_hotspot(ax, surface)


def draw_map(
    ax: Axes, surface: Surface, values: np.ndarray, title: str, label: str, **style: Any
) -> None:
    """One panel: any value per grid point, with its colour bar."""
    grid = surface.grid
    mesh = ax.pcolormesh(grid.x, grid.y, grid.image(values), **style)
    ax.figure.colorbar(mesh, ax=ax, label=label, shrink=0.85)
    _frame(ax, surface.pulses, title)


def draw_pulses(ax: Axes, pulses: Pulses, *, size: float, **style: Any) -> Any:
    order = np.argsort(pulses.response)
    x, y = pulses.points[order].T
    return ax.scatter(x, y, c=pulses.response[order], s=size, ec="white", lw=0.3, **style)


def _mark_hotspot(ax: Axes, surface: Surface) -> None:
    grid = surface.grid
    region = np.nan_to_num(grid.image(surface.region()))
    ax.contour(grid.x, grid.y, region, [0.5], colors=[COLOURS[1]], linewidths=1.3)
    ax.plot(*surface.peak, "X", color=COLOURS[1], markeredgecolor="white", markersize=11)


def _frame(ax: Axes, pulses: Pulses, title: str) -> None:
    suffix = "" if pulses.plane.projection == "xy" else " in the tangent plane"
    ax.set(aspect="equal", title=literal(title), xlabel=f"x{suffix}", ylabel=f"y{suffix}")
    if np.abs(pulses.points[:, 0]).max() >= 1000:  # long labels would run into each other
        ax.locator_params(axis="x", nbins=3)
