"""What follows from posterior draws of a response surface, whichever model made them."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import spatial, stats

from numpyro_models.inference.results.criteria import quantile_residuals
from numpyro_models.io import store
from numpyro_models.io.text import write_csv
from numpyro_models.tms.data import Pulses
from numpyro_models.tms.geometry import Grid
from numpyro_models.tms.measures import ACTIVE, Measures, is_cut_off, measure, responds, widened

THRESHOLD = 300.0  # microvolts
MASS = 0.95
OUTPUTS = ("hotspot.json", "surface.csv")
_BLOCK = 256  # grid points at once
_WEIGHTED_DRAWS = 500
_RESIDUAL_PULSES = 600


@dataclass(frozen=True)
class Hotspot:
    """The findings of one map: its hotspot, centre of gravity, active area and volume.

    Places are in the device's coordinates, in mm. Areas are in the modelled plane, in mm².
    A name with `_lower` or `_upper` is an end of a 95% interval.

    Attributes:
        x: With `y` and `z`, the hotspot: the place with the highest expected response.
        mean: The expected response there, on the modelled scale, with its `sd`.
        lower: With `upper`, the highest-density interval of the next pulse there, on that scale.
        exceedance: The probability that the next pulse there exceeds `threshold` µV.
        region_area: The size of the smallest region that holds the true peak.
        on_edge: Whether the map ends at the hotspot, so that the true peak may lie outside it.
        centre_of_gravity: The amplitude-weighted mean place of the active area.
        active_area: Where the median amplitude exceeds `active` µV.
        volume: The integral of the median amplitude over the active area, in µV·mm².
        weighted_area: The area with each place weighted by a pulse's chance to exceed `active`.
        amplitude: The median amplitude at the hotspot, in µV.
        no_response: Whether no place is likely to be active. The places then mean nothing.
        cut_off: Whether the active area runs on past the edge of the map.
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
    centre_of_gravity_lower: list[float]
    centre_of_gravity_upper: list[float]
    volume: float
    volume_lower: float
    volume_upper: float
    weighted_area: float
    weighted_area_lower: float
    weighted_area_upper: float
    amplitude: float
    amplitude_lower: float
    amplitude_upper: float
    no_response: bool
    cut_off: bool

    @property
    def place(self) -> list[float]:
        """The hotspot's x, y and, if the data had one, z."""
        return [self.x, self.y] if self.z is None else [self.x, self.y, self.z]


@dataclass(frozen=True, eq=False)
class Surface:
    """Joint posterior draws of the expected response on a grid.

    Attributes:
        pulses: The data, for their plane and scale and for plots.
        grid: Where the surface is evaluated, in that plane.
        draws: The expected response on the modelled scale, with shape (draws, grid points).
        next_pulse: Takes an index of grid points, and returns a frozen SciPy distribution of shape
            (draw, point): that of a new pulse there, given each draw.
        sites: For a surface of flat patches, the place that stands for each grid point's patch.
        medians: The median response, like `draws`, where it differs from the expected one.
        mixture: Where a pulse's distribution varies within a draw, as between replicates. It takes
            a slice of draws, and yields equally likely distributions of shape (draw, point).
    """

    pulses: Pulses
    grid: Grid
    draws: np.ndarray
    next_pulse: Callable[[Any], Any]
    sites: np.ndarray | None = None
    medians: np.ndarray | None = None
    mixture: Callable[[slice], Iterable[Any]] | None = None

    @classmethod
    def gaussian(
        cls, pulses: Pulses, grid: Grid, draws: np.ndarray, noise_sd: np.ndarray
    ) -> "Surface":
        """A surface with normal noise, whose sd has shape (draws,)."""
        return cls(pulses, grid, draws, lambda at: stats.norm(draws[:, at], noise_sd[:, None]))

    @cached_property
    def amplitudes(self) -> np.ndarray:
        """The median amplitude in µV, with shape (draws, grid points)."""
        return self.pulses.to_amplitude(self.draws if self.medians is None else self.medians)

    @cached_property
    def amplitude(self) -> np.ndarray:
        """The posterior median of `amplitudes` at each grid point, in µV."""
        return np.median(self.amplitudes, axis=0)

    @cached_property
    def mean(self) -> np.ndarray:
        """The posterior mean of the expected response at each grid point."""
        return self.draws.mean(axis=0)

    @cached_property
    def sd(self) -> np.ndarray:
        """The posterior sd of the expected response at each grid point."""
        return self.draws.std(axis=0)

    @property
    def peak(self) -> np.ndarray:
        """The hotspot, in the plane."""
        return (self.grid.points if self.sites is None else self.sites)[self.mean.argmax()]

    @property
    def peak_on_edge(self) -> bool:
        """Whether the map ends at the hotspot."""
        return bool(self.grid.on_edge[self.mean == self.mean.max()].any())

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
            tails = [self.next_pulse(block).sf(level).mean(axis=0) for block in self._blocks]
            self._exceedances.clear()
            self._exceedances[level] = np.concatenate(tails)
        return self._exceedances[level]

    @cached_property
    def _exceedances(self) -> dict[float, np.ndarray]:
        return {}

    def measures(self, active: float = ACTIVE) -> Measures:
        """Each draw's area, volume, centre of gravity and hotspot, for an active level in µV."""
        return measure(self.amplitudes, self.grid, active)

    def noise_excess(self, active: float = ACTIVE) -> float:
        """How many times as much the pulses scatter in the active area as overall; at least 1.

        A fit has one noise level, which the many quiet pulses decide, and real responses vary more
        where they are large. The volume rests on those pulses, so its interval is widened by this.
        """
        step = 1 + (len(self.pulses) - 1) // _RESIDUAL_PULSES
        pulses = self.pulses.take(np.arange(0, len(self.pulses), step))
        nearest = spatial.KDTree(self.grid.points).query(pulses.points)[1]
        is_active = self.amplitude[nearest] > active
        if not is_active.any():
            return 1.0
        below = self.next_pulse(nearest).cdf(pulses.response)
        squares = np.mean(quantile_residuals(below, pulses.censored) ** 2, axis=0)
        return max(float(np.sqrt(squares[is_active].mean() / squares.mean())), 1.0)

    def weighted_area(self, active: float = ACTIVE) -> np.ndarray:
        """Draws of the integral of a pulse's probability of exceeding `active` µV, in mm²."""
        level = self.pulses.to_response(active, "--active")
        if self.mixture is None:
            chances = (self.next_pulse(block).sf(level).sum(axis=1) for block in self._blocks)
            return self.grid.step**2 * np.sum(list(chances), axis=0)
        some_draws = slice(None, None, 1 + (len(self.draws) - 1) // _WEIGHTED_DRAWS)
        totals = [pulse.sf(level).sum(axis=1) for pulse in self.mixture(some_draws)]
        return self.grid.step**2 * np.mean(totals, axis=0)

    def hotspot(self, threshold: float = THRESHOLD, active: float = ACTIVE) -> Hotspot:
        """The map's findings, for an exceedance threshold and an active level in µV."""
        if (threshold, active) not in self._hotspots:
            self._hotspots[threshold, active] = self._summarise(threshold, active)
        return self._hotspots[threshold, active]

    def table(self, threshold: float = THRESHOLD) -> pd.DataFrame:
        """A row per grid point, in the device's coordinates. `amplitude` is in µV."""
        device = self.pulses.plane.to_device(self.grid.points)
        return pd.DataFrame(device, columns=list("xyz"[: device.shape[1]])).assign(
            mean=self.mean,
            sd=self.sd,
            exceedance=self.exceedance(threshold),
            peak_probability=self.peak_probability,
            in_region=self.region(),
            amplitude=self.amplitude,
        )

    def write(self, folder: Path, threshold: float = THRESHOLD, active: float = ACTIVE) -> None:
        """Write `hotspot.json` and `surface.csv` into a folder."""
        store.write_json(folder / OUTPUTS[0], asdict(self.hotspot(threshold, active)))
        write_csv(self.table(threshold), folder / OUTPUTS[1])

    def _summarise(self, threshold: float, active: float) -> Hotspot:
        best, plane = int(self.mean.argmax()), self.pulses.plane
        pulse, there = self.next_pulse(slice(best, best + 1)), self.draws[:, best]
        place = plane.to_device(self.peak).tolist()
        mean_lower, mean_upper = highest_density(there)
        repeats = 1 + 100_000 // len(there)
        lower, upper = highest_density(pulse.rvs((repeats, len(there), 1), random_state=0))
        measures = self.measures(active)
        centres = plane.to_device(measures.centre_of_gravity)
        amplitude = _estimate("amplitude", self.amplitudes[:, best])
        amplitude["amplitude"] = float(self.amplitude[best])
        return Hotspot(
            x=place[0],
            y=place[1],
            z=place[2] if len(place) > 2 else None,
            mean=float(there.mean()),
            sd=float(there.std()),
            mean_lower=mean_lower,
            mean_upper=mean_upper,
            lower=lower,
            upper=upper,
            threshold=threshold,
            exceedance=float(pulse.sf(self.pulses.to_response(threshold)).mean()),
            region_area=float(self.grid.step**2 * self.region().sum()),
            on_edge=self.peak_on_edge,
            centre_of_gravity_sd=centres.std(axis=0).tolist(),
            active=active,
            no_response=not responds(self.amplitudes, active),
            cut_off=is_cut_off(self.amplitudes, self.grid, active),
            **_estimate("centre_of_gravity", centres),
            **_estimate("active_area", measures.area),
            **_estimate("volume", widened(measures.volume, self.noise_excess(active))),
            **_estimate("weighted_area", self.weighted_area(active)),
            **amplitude,
        )

    @property
    def _blocks(self) -> list[slice]:
        return [slice(start, start + _BLOCK) for start in range(0, len(self.mean), _BLOCK)]

    @cached_property
    def _hotspots(self) -> dict[tuple[float, float], Hotspot]:
        return {}


def _estimate(name: str, draws: np.ndarray) -> dict[str, Any]:
    """The mean of the draws and the ends of their central interval, as fields of `Hotspot`."""
    lower, upper = np.quantile(draws, [(1 - MASS) / 2, (1 + MASS) / 2], axis=0).tolist()
    return {name: draws.mean(axis=0).tolist(), f"{name}_lower": lower, f"{name}_upper": upper}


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
