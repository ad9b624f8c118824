"""Figures of the networks, the fascicles' effects and the predictive check."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from numpyro_models.errors import InputError
from numpyro_models.inference import Fit
from numpyro_models.io.text import listing
from numpyro_models.muscle.analysis import PAIRS, pair_counts, replicate_pairs
from numpyro_models.muscle.data import EFFECTS, Data
from numpyro_models.muscle.geometry import median_spacing
from numpyro_models.report import COLOURS, literal, new_figure

_WIDTH = 10.0  # inches
_NEGATIVE, _POSITIVE, _UNTYPED = "#F4A3B5", "black", COLOURS[0]
_TITLES = {"intercept": "Intercept", "edge": "Edge effect"}


def network(data: Data, section: object = None) -> Figure:
    """The paper's Figure 2: fibres and their neighbours, then outlines and the fascicle graph.

    Args:
        section: A label; by default the first section.
    """
    geometry, j = data.geometry, _section_number(data, section)
    fascicles = geometry.section == j
    fibres = fascicles[geometry.fascicle]
    width, height = np.ptp(geometry.section_outlines[j], axis=0)
    rows, columns = (2, 1) if width > 1.3 * height else (1, 2)
    inches = min(_WIDTH / columns / width, 6.5 / height)  # per unit of x
    figure, axes = new_figure(rows, columns, size=(_WIDTH, rows * (height * inches + 0.4) + 0.5))

    _links(axes[0], geometry.points, geometry.fibre_graph.edges, fibres, color="0.6", lw=0.4)
    diameter = np.clip(0.6 * 72 * inches * median_spacing(geometry.points[fibres]), 1.2, 9)
    colours = np.array([_NEGATIVE, _UNTYPED, _POSITIVE])[data.sign[fibres].astype(int) + 1]
    axes[0].scatter(*geometry.points[fibres].T, c=colours, s=diameter**2, lw=0, zorder=2)
    kinds = [(_NEGATIVE, data.types[0]), (_POSITIVE, data.types[1]), (_UNTYPED, "untyped")]
    handles = [
        Line2D([], [], color=colour, marker="o", ls="", label=literal(name))
        for colour, name in kinds[: 3 if np.isnan(data.mark[fibres]).any() else 2]
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)

    axes[1].add_collection(_polygons(data, j, facecolor="0.88", edgecolor="0.55"))
    _links(axes[1], geometry.centres, geometry.fascicle_graph.edges, fascicles, color="k", lw=0.6)
    axes[1].plot(*geometry.centres[fascicles].T, "k.", ms=4)
    for ax, title in zip(
        axes, ("Fibres", "Patches" if data.partition else "Fascicles"), strict=True
    ):
        _frame(ax, data, j, title)
    return figure


def fascicles(fit: Fit, section: object = None) -> Figure:
    """The paper's Figure 3, with posterior sds beside the means.

    White is the mean of `alpha` or, among several sections, this section's average.

    Args:
        section: A label; by default the first section.
    """
    data, beta, j = fit.data, fit.draws("beta"), _section_number(fit.data, section)
    beta = beta[:, data.geometry.section == j]
    means, sds = beta.mean(axis=0), beta.std(axis=0)
    level = (means if len(data.sections) > 1 else fit.draws("alpha")).mean(axis=0)
    width, height = np.ptp(data.geometry.section_outlines[j], axis=0)
    figure, axes = new_figure(2, 2, size=(_WIDTH, 2 * np.clip(4.2 * height / width, 1.5, 4) + 0.7))
    for i, effect in enumerate(EFFECTS):
        centred: Normalize = CenteredNorm(level[i], np.abs(means[:, i] - level[i]).max() + 1e-6)
        panels = [
            ("mean", means[:, i], "RdBu_r", centred),
            ("sd", sds[:, i], "Purples", Normalize()),
        ]
        for ax, (name, values, cmap, norm) in zip(axes[i], panels, strict=True):
            polygons = _polygons(data, j, array=values, cmap=cmap, norm=norm, edgecolor="0.4")
            figure.colorbar(ax.add_collection(polygons), ax=ax, shrink=0.8)
            _frame(ax, data, j, f"{_TITLES[effect]}, {name}")
    return figure


def pair_check(fit: Fit, replicated: np.ndarray | None = None) -> Figure:
    """Replicated counts of like-typed neighbours, with the observed count as a line."""
    replicated = replicate_pairs(fit) if replicated is None else replicated
    observed = pair_counts(fit.data, fit.data.mark == 1)
    titles = [PAIRS[0], *(f"both {literal(name)}" for name in fit.data.types[::-1])]
    figure, axes = new_figure(1, 3, size=(_WIDTH, 2.8))
    for ax, title, counts, count in zip(axes, titles, replicated.T, observed, strict=True):
        step = np.ptp(counts) // 25 + 1
        bins = np.arange(counts.min() - 0.5, counts.max() + step, step)
        ax.hist(counts, bins, color=COLOURS[5], label="replicated")
        ax.axvline(count, color=COLOURS[1], label="observed")
        ax.set(title=title, xlabel="pairs of neighbours", yticks=[])
        ax.locator_params(axis="x", nbins=5)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def sections(fit: Fit) -> Figure:
    """Each section's mean of its fascicles' effects, with 95% intervals."""
    data, beta = fit.data, fit.draws("beta")
    count = len(data.sections)
    means = np.stack([beta[:, data.geometry.section == j].mean(axis=1) for j in range(count)], 1)
    lower, middle, upper = np.quantile(means, [0.025, 0.5, 0.975], axis=0)
    figure, axes = new_figure(1, 2, size=(_WIDTH, 1.2 + 0.22 * count), sharey=True)
    for i, (ax, effect) in enumerate(zip(axes, EFFECTS, strict=True)):
        ax.axvline(0, color="0.8", lw=1)
        ax.hlines(range(count), lower[:, i], upper[:, i], color=COLOURS[0])
        ax.plot(middle[:, i], range(count), "o", ms=4)
        ax.set_title(_TITLES[effect])
    axes[0].set_yticks(range(count), [literal(label) for label in data.sections])
    axes[0].set_ylim(count - 0.5, -0.5)
    return figure


def _section_number(data: Data, section: object) -> int:
    labels: Sequence[str] = data.sections.tolist()
    if section is not None and str(section) not in labels:
        raise InputError(f"There is no section {section!r}. Use one of {listing(labels)}.")
    return 0 if section is None else labels.index(str(section))


def _links(
    ax: Axes, points: np.ndarray, edges: np.ndarray, shown: np.ndarray, **style: Any
) -> None:
    ax.add_collection(
        LineCollection(list(points[edges[shown[edges].all(axis=1)]]), zorder=1, **style)
    )


def _polygons(data: Data, j: int, **style: Any) -> PolyCollection:
    rings = [data.geometry.fascicle_outlines[k] for k in np.flatnonzero(data.geometry.section == j)]
    return PolyCollection(rings, linewidth=0.4, zorder=0, **style)


def _frame(ax: Axes, data: Data, j: int, title: str) -> None:
    ax.plot(*data.geometry.section_outlines[j].T, color="0.6", lw=0.7, zorder=0)
    ax.set_title(f"{literal(data.sections[j])}: {title}" if len(data.sections) > 1 else title)
    ax.margins(0.01)
    ax.set_aspect("equal")
    ax.set_axis_off()
