"""The results of a fit: how much was borrowed, the surface, the hotspot and the concerns."""

from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

from numpyro_models.errors import InputError
from numpyro_models.inference import Fit, checks_fit
from numpyro_models.spatial.knots import union
from numpyro_models.tms.borrowing.data import Data
from numpyro_models.tms.borrowing.prediction import predictor
from numpyro_models.tms.draws import Draws, bands, thinned
from numpyro_models.tms.geometry import GRID_POINTS, Grid
from numpyro_models.tms.measures import responds
from numpyro_models.tms.results import SingleMap
from numpyro_models.tms.surface import Surface

MAX_UNSEEN = 0.1  # the share of the active area that may lie outside the current window


@checks_fit
def borrowed(fit: Fit[Data]) -> pd.DataFrame:
    """How much each history counted: the `mean` and central 95% interval of several measures.

    `share` is its part of the information in the fit. The power prior adds `omega` and `pulses`,
    the number of pulses at full weight that the history is worth. The commensurate priors add its
    field's concordance and its smooth's correlation with the current ones, and the typical
    difference that its linear terms may have, on the modelled scale.

    Returns:
        A row for each history and measure. It has no rows if nothing was borrowed.
    """
    rows = {}
    for k, (name, visit) in enumerate(fit.data.earlier.items()):
        rows[name, "share"] = fit.draws("borrowed")[:, k]
        if "omega" in fit.posterior:
            rows[name, "omega"] = fit.draws("omega")[:, k]
            rows[name, "pulses"] = rows[name, "omega"] * len(visit.response)
        if "commensurability" in fit.posterior:
            parts = fit.posterior["part"].to_numpy()
            for part, close in zip(parts, fit.draws("commensurability")[:, k].T, strict=True):
                if part == "linear":
                    rows[name, "linear difference"] = fit.draws("noise_sd") / np.sqrt(close)
                elif part == "smooth":
                    rows[name, "smooth correlation"] = close / (1 + close)
            rows[name, "field concordance"] = fit.draws("field_concordance")[:, k]
    index = pd.MultiIndex.from_tuples(list(rows), names=["history", "measure"])
    return bands(np.column_stack(list(rows.values())) if rows else np.zeros((1, 0)), index)


def surface_of(data: Data, draws: Draws) -> Surface:
    """The current visit's surface over all the mapped windows, from draws of the parameters."""
    pulses = data.pulses
    grid = _grid(data.windows)
    lifted = pulses.plane.to_device(grid.points)
    bases = data.additive.typical(grid.points, lifted, pulses.device, slice(len(pulses)))
    return Surface.gaussian(pulses, grid, predictor(bases, draws), draws["noise_sd"])


MAP = SingleMap(lambda fit: surface_of(fit.data, thinned(fit)), Data)
surface = MAP.surface
hotspot = MAP.hotspot
exceedance = MAP.exceedance


@checks_fit
def smooth_effect(fit: Fit[Data]) -> pd.DataFrame:
    """The centred smooth at 50 values of its covariate: `mean` and a central 95% band."""
    if (smooth := fit.data.additive.smooth) is None:
        raise InputError("This fit has no smooth. Load the data with smooth=COLUMN.")
    values = np.linspace(smooth.spline.low, smooth.spline.high, 50)
    return bands(fit.draws("smooth") @ smooth.basis(values).T, pd.Index(values, name=smooth.column))


def concerns(fit: Fit[Data]) -> list[str]:
    """The doubts about every file in use, about the map, and about what the histories added."""
    found = MAP.concerns(fit) + history_concerns(fit.data, surface(fit), fit.options["active"])
    return list(dict.fromkeys(found))


def history_concerns(data: Data, mapped: Surface, active: float) -> list[str]:
    """Warnings about the histories' files, and about findings that rest on a history alone."""
    found = [doubt for name in data.earlier for doubt in data.histories[name].doubts]
    if not data.earlier or not responds(mapped.amplitudes, active):
        return found
    window = union([data.pulses.points]).buffer(data.additive.knots.spacing / 2)
    outside = ~shapely.intersects_xy(window, *mapped.grid.points.T)
    is_active = mapped.amplitudes > active
    share = is_active[:, outside].sum() / is_active.sum()
    if outside[mapped.mean.argmax()]:
        found.append(
            "The hotspot is outside the current window, and rests on the history alone. Give "
            "pulses there before taking it for the present one."
        )
    elif share > MAX_UNSEEN:
        found.append(
            f"{share:.0%} of the active area is outside the current window, and rests on the "
            "history alone. That part also enters the volume and the centre of gravity, and may "
            "widen the hotspot's region. Leave out a history that is hardly borrowed from. For the "
            "measures of the current window, use --prior scalable --area current."
        )
    return found


def _grid(windows: list[np.ndarray]) -> Grid:
    """A grid over the windows, as fine as for one map however far apart they are."""
    area, points = union(windows), np.vstack(windows)
    emptiness = area.convex_hull.area / area.area if area.area else 1
    grid = Grid.covering(points, int(GRID_POINTS * min(emptiness, 100)))
    within = shapely.intersects_xy(area.buffer(0.75 * grid.step), *np.meshgrid(grid.x, grid.y))
    return replace(grid, inside=within)
