"""What follows from posterior draws of a response surface, whichever model made them."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from numpyro_models.io import store
from numpyro_models.io.text import write_csv
from numpyro_models.tms.data import Pulses
from numpyro_models.tms.geometry import Grid

THRESHOLD, ACTIVE = 300.0, 50.0  # microvolts
MASS = 0.95
OUTPUTS = ("hotspot.json", "surface.csv")
_BLOCK = 256


@dataclass(frozen=True)
class Hotspot:
    """The place with the highest expected response, in the device's coordinates.

    Responses are on the modelled scale, intervals hold 95%, and areas are in the modelled plane.

    Attributes:
        mean: The expected response there, with its `sd`, `mean_lower` and `mean_upper`.
        lower: With `upper`, the highest-density interval of the next pulse there.
        exceedance: The probability that the next pulse there exceeds the amplitude `threshold`.
        region_area: The size of the smallest region that holds the true peak.
        on_edge: Whether the map ends there, so that the true peak may lie outside it.
        centre_of_gravity: The amplitude-weighted mean position, with `centre_of_gravity_sd`.
        active_area: Where the expected response exceeds the amplitude `active`, with
            `active_area_lower` and `active_area_upper`.
    """

    x: float
    y: float
    z: float | None
    mean: float
    sd: float
    mean_lower: float
    mean_upper: float
    lower: float
    upper: float
    threshold: float
    exceedance: float
    region_area: float
    on_edge: bool
    centre_of_gravity: list[float]
    centre_of_gravity_sd: list[float]
    active: float
    active_area: float
    active_area_lower: float
    active_area_upper: float


@dataclass(frozen=True, eq=False)
class Surface:
    """Joint posterior draws of the expected response on a grid.

    Attributes:
        pulses: The data, for their plane and scale and for plots.
        grid: Where the surface is evaluated, in that plane.
        draws: (draw, grid point).
        next_pulse: Takes a slice of grid points, and returns a frozen SciPy distribution of shape
            (draw, point): that of a new pulse there, given each draw.
        sites: For a surface of flat patches, the place that stands for each grid point's patch.
    """

    pulses: Pulses
    grid: Grid
    draws: np.ndarray
    next_pulse: Callable[[slice], Any]
    sites: np.ndarray | None = None

    @classmethod
    def gaussian(
        cls, pulses: Pulses, grid: Grid, draws: np.ndarray, noise_sd: np.ndarray
    ) -> "Surface":
        """For normal noise, with an sd per draw."""
        return cls(pulses, grid, draws, lambda at: stats.norm(draws[:, at], noise_sd[:, None]))

    @cached_property
    def mean(self) -> np.ndarray:
        return self.draws.mean(axis=0)

    @cached_property
    def sd(self) -> np.ndarray:
        return self.draws.std(axis=0)

    @property
    def peak(self) -> np.ndarray:
        """The hotspot, in the plane."""
        return (self.grid.points if self.sites is None else self.sites)[self.mean.argmax()]

    @cached_property
    def peak_probability(self) -> np.ndarray:
        """The probability that the true peak is at each grid point. Ties share it."""
        highest = self.draws == self.draws.max(axis=1, keepdims=True)
        draw, point = np.nonzero(highest)
        shares = 1 / np.bincount(draw)[draw] / len(self.draws)
        return np.bincount(point, shares, len(self.mean))

    def region(self, mass: float = MASS) -> np.ndarray:
        """The grid points of a credible region for where the true peak lies.

        Points enter in the order of their smoothed probability, which keeps the region in one
        piece where the draws allow it, until their own probabilities add up to `mass`.
        """
        rank = self.peak_probability
        if self.sites is None:
            rank = self.grid.smooth(rank, 1.5)
        order = np.argsort(-rank)
        enough = int(np.searchsorted(np.cumsum(self.peak_probability[order]), mass - 1e-9))
        return rank >= rank[order[min(enough, len(order) - 1)]]

    def exceedance(self, threshold: float = THRESHOLD) -> np.ndarray:
        """At each grid point, the probability that the next pulse exceeds this amplitude."""
        level = self.pulses.to_response(threshold)
        if level not in self._exceedances:
            blocks = (slice(i, i + _BLOCK) for i in range(0, len(self.mean), _BLOCK))
            tails = [self.next_pulse(block).sf(level).mean(axis=0) for block in blocks]
            self._exceedances.clear()
            self._exceedances[level] = np.concatenate(tails)
        return self._exceedances[level]

    @cached_property
    def _exceedances(self) -> dict[float, np.ndarray]:
        return {}

    def hotspot(self, threshold: float = THRESHOLD, active: float = ACTIVE) -> Hotspot:
        best, cell = int(self.mean.argmax()), self.grid.step**2
        pulse, there = self.next_pulse(slice(best, best + 1)), self.draws[:, best]
        place = self.pulses.plane.to_device(self.peak).tolist()
        areas = cell * (self.draws > self.pulses.to_response(active, "--active")).sum(axis=1)
        centres = self._centres_of_gravity()
        repeats = 1 + 100_000 // len(there)
        return Hotspot(
            place[0],
            place[1],
            place[2] if len(place) > 2 else None,
            float(there.mean()),
            float(there.std()),
            *highest_density(there),
            *highest_density(pulse.rvs((repeats, len(there), 1), random_state=0)),
            threshold=threshold,
            exceedance=float(pulse.sf(self.pulses.to_response(threshold)).mean()),
            region_area=float(cell * self.region().sum()),
            on_edge=bool(self.grid.on_edge[self.mean == self.mean[best]].any()),
            centre_of_gravity=centres.mean(axis=0).tolist(),
            centre_of_gravity_sd=centres.std(axis=0).tolist(),
            active=active,
            active_area=float(areas.mean()),
            active_area_lower=float(np.quantile(areas, (1 - MASS) / 2)),
            active_area_upper=float(np.quantile(areas, (1 + MASS) / 2)),
        )

    def table(self, threshold: float = THRESHOLD) -> pd.DataFrame:
        """A row per grid point, in the device's coordinates."""
        device = self.pulses.plane.to_device(self.grid.points)
        return pd.DataFrame(device, columns=list("xyz"[: device.shape[1]])).assign(
            mean=self.mean,
            sd=self.sd,
            exceedance=self.exceedance(threshold),
            peak_probability=self.peak_probability,
            in_region=self.region(),
        )

    def write(self, folder: Path, threshold: float = THRESHOLD, active: float = ACTIVE) -> None:
        """Write `OUTPUTS`."""
        store.write_json(folder / OUTPUTS[0], asdict(self.hotspot(threshold, active)))
        with store.atomic(folder / OUTPUTS[1]) as partial:
            write_csv(self.table(threshold), partial)

    def _centres_of_gravity(self) -> np.ndarray:
        if self.pulses.scale == "log":
            weights = np.exp(self.draws - self.draws.max(axis=1, keepdims=True))
        else:  # a draw that is nowhere positive weighs all places alike
            weights = np.maximum(self.draws, 1e-100)
        centres = weights @ self.grid.points / weights.sum(axis=1, keepdims=True)
        return self.pulses.plane.to_device(centres)


def highest_density(draws: np.ndarray, mass: float = MASS) -> tuple[float, float]:
    """The shortest interval that holds `mass` of the draws."""
    ordered = np.sort(draws, axis=None)
    span = int(np.ceil(mass * len(ordered))) - 1
    start = np.argmin(ordered[span:] - ordered[: len(ordered) - span])
    return float(ordered[start]), float(ordered[start + span])


def predictive_summary(pulse: Any) -> pd.DataFrame:
    """`mean`, `sd` and the central interval of new pulses, and `mean_sd`, the sd of their mean.

    Args:
        pulse: A frozen SciPy distribution of shape (draw, row).
    """
    means = pulse.mean()
    repeats = 1 + 10_000 // len(means)
    draws = pulse.rvs((repeats, *means.shape), random_state=0)
    lower, upper = np.quantile(draws, [(1 - MASS) / 2, (1 + MASS) / 2], axis=(0, 1))
    sd = np.sqrt(means.var(axis=0) + pulse.var().mean(axis=0))
    columns = {"mean": means.mean(axis=0), "sd": sd, "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"mean_sd": means.std(axis=0)})
