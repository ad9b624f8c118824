"""The curve of a unit at a new place."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from numpyro_models.curves.analysis import band
from numpyro_models.curves.coefficients import correlation_cholesky
from numpyro_models.curves.data import AXES, LEVELS, Data, unit_name
from numpyro_models.curves.posterior import Variables, thinned
from numpyro_models.distributions import matern
from numpyro_models.errors import InputError
from numpyro_models.inference import Fit
from numpyro_models.io.tables import Table, TableSource, read_table
from numpyro_models.io.text import listing

PLACES_AT_ONCE = 16
RESULTS = ["mean", "sd", "lower", "upper"]


def predict(
    fit: Fit,
    table: TableSource,
    *,
    noise: bool = False,
    level: float = 0.95,
    draws: int = 1000,
    seed: int = 0,
) -> pd.DataFrame:
    """The table's rows, with the `mean`, `sd`, `lower` and `upper` of a unit's curve at each.

    A unit at a new place borrows from its subject's other units, by their distance. A subject that
    the fit has not seen gets its group's curve and a wider band.

    Args:
        fit: A fit of the curves model.
        table: `group`, `subject`, `x` [`y`, `z`] and `position`, named by role or as in the fitted
            table. If there is a `unit`, a label of the fit stands for that unit.
        noise: Predict a new measurement, rather than the curve.
        level: The probability within the interval.
        draws: The most posterior draws to use.
        seed: For the interval's ends, which are simulated.
    """
    variables, data = thinned(fit, draws), fit.data
    source = read_table(table, expect=[*data.columns, *data.columns.values()])
    rows = _read_rows(data, source)
    random, axes, parts = np.random.default_rng(seed), list(AXES[: data.location.shape[1]]), []
    for (group, subject), own in rows.groupby(["group_index", "subject_index"]):
        for known, chunk in _chunks(own, axes):
            mean, variance = _moments(data, variables, group, subject, known, chunk, axes)
            variance = variance + noise * variables["noise_sd"][:, None] ** 2
            simulated = mean + np.sqrt(variance) * random.normal(size=(len(mean), 1))
            sd = np.sqrt(mean.var(0) + variance.mean(0))
            parts.append(
                band(simulated, level).assign(mean=mean.mean(0), sd=sd).set_axis(chunk.index)
            )
    return source.with_results(pd.concat(parts).reindex(range(len(source)))[RESULTS])


def replicate(fit: Fit, picks: np.ndarray, seed: int) -> np.ndarray:
    """New measurements of the fitted curves, at each row of the data."""
    draws = fit.take(picks)
    levels = zip(*(draws[f"{level}_coef"] for level in LEVELS), strict=True)
    mean = np.array([fit.data.evaluate(*coefficients) for coefficients in levels])
    return np.random.default_rng(seed).normal(mean, draws["noise_sd"][:, None])


def _read_rows(data: Data, source: Table) -> pd.DataFrame:
    """Complete rows, indexed by their place in the table. An index of -1 means new."""
    axes = list(AXES[: data.location.shape[1]])
    required = ["group", "subject", *axes, "position"]
    fitted = {r: c for r, c in data.columns.items() if r != "value" and source.find(c)}
    if not set(required) <= set(fitted):  # a name such as `position` may be a role there, or not
        fitted = {role: column for role, column in fitted.items() if not source.find(role)}
    names = source.roles(required, ["unit"], fitted)
    table = source.complete(
        labels=[names["group"], names["subject"]], numbers=[names[r] for r in required[2:]]
    )
    rows = pd.DataFrame(
        {level: table.labels(names[level]) if level in names else "" for level in LEVELS}
        | {role: table.numbers(names[role]) for role in required[2:]}
    )
    for depth, level in enumerate(LEVELS, 1):
        keys = list(LEVELS[:depth])
        known = pd.MultiIndex.from_frame(data.units[keys].drop_duplicates())
        rows[f"{level}_index"] = known.get_indexer(pd.MultiIndex.from_frame(rows[keys]))
    if len(unknown := np.flatnonzero(rows["group_index"] < 0)):
        raise InputError(
            f"{table.where(unknown[0], names['group'])}: the fit has no group "
            f"{rows['group'][unknown[0]]!r}. Use one of {listing(map(repr, data.groups))}."
        )
    if len(new := rows["subject"][rows["subject_index"] < 0].unique()):
        table.provenance.note(
            f"{table.name}: {listing(map(repr, new))} count as new subjects of their groups."
        )
    unit = rows["unit_index"].to_numpy()
    apart = np.abs(rows[axes].to_numpy() - data.location[unit]).max(1) > 1e-6 * data.diameter
    if len(moved := np.flatnonzero(apart & (unit >= 0))):
        raise InputError(
            f"{table.where(moved[0])}: {unit_name(data.units, unit[moved[0]])} was fitted at "
            "another location. Give a unit at a new place a new label."
        )
    rows["position"] = _rescaled(data, rows, table, names["position"])
    return rows.set_axis(source.frame.index.get_indexer(table.frame.index))


def _rescaled(data: Data, rows: pd.DataFrame, table: Table, column: str) -> np.ndarray:
    position = rows["position"].to_numpy()
    low, high = np.tile(data.span, (len(rows), 1)).T
    if data.rescale == "unit" and not rows["position"].between(0, 1).all():
        table.provenance.note(
            f"{table.name}: positions were rescaled within each unit, as in the fit."
        )
        by_unit = rows.groupby([c for c in rows if c != "position"])["position"]
        ends = np.column_stack([by_unit.transform("min"), by_unit.transform("max")])
        unit = rows["unit_index"].to_numpy()
        low, high = np.where(unit[:, None] >= 0, data.extent[unit], ends).T
    if len(single := np.flatnonzero(low == high)):
        raise InputError(
            f"{table.where(single[0], column)}: one position cannot be rescaled within its unit. "
            "Give all positions as shares from 0 to 1."
        )
    x = (position - low) / (high - low)
    if len(outside := np.flatnonzero(np.abs(x - 0.5) > 0.5 + 1e-9)):
        i = outside[0]
        raise InputError(
            f"{table.where(i, column)}: {position[i]:g} is beyond the fitted curve. Give positions "
            f"from {low[i]:g} to {high[i]:g}."
        )
    return x


def _chunks(rows: pd.DataFrame, axes: list[str]) -> list[tuple[bool, pd.DataFrame]]:
    """The rows of fitted units, and those of new places a few places at a time."""
    known = rows["unit_index"] >= 0
    batch = (rows.groupby(axes).ngroup() // PLACES_AT_ONCE).mask(known, -1)
    return [(number == -1, chunk) for number, chunk in rows.groupby(batch)]


def _moments(
    data: Data,
    variables: Variables,
    group: int,
    subject: int,
    known: bool,
    rows: pd.DataFrame,
    axes: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """The (draws, rows) mean and variance of the curve, given each posterior draw."""
    for_group, for_subject, for_unit = (s.basis(rows["position"]) for s in data.splines)
    mean = variables["group_coef"][:, group] @ for_group.T
    unit_variance = _prior_variance(variables, "unit", for_unit)
    if subject < 0:
        return mean, unit_variance + _prior_variance(variables, "subject", for_subject)
    mean += variables["subject_coef"][:, subject] @ for_subject.T
    if known:
        own = variables["unit_coef"][:, rows["unit_index"].to_numpy()]
        return mean + (own * for_unit).sum(2), np.zeros_like(mean)
    if "range" not in variables:
        return mean, unit_variance
    places, place = np.unique(rows[axes].to_numpy(), axis=0, return_inverse=True)
    coefficients, unexplained = _krige_subject(data, variables, group, subject, places)
    return mean + (coefficients[:, place] * for_unit).sum(2), unexplained[:, place] * unit_variance


def _prior_variance(variables: Variables, level: str, basis: np.ndarray) -> np.ndarray:
    covariance = variables[f"{level}_cov"]
    free, knots = np.split(basis, [covariance.shape[1]], axis=1)
    knot_variance = np.reshape(variables.get(f"{level}_spline_sd", 0), (-1, 1)) ** 2
    return ((free @ covariance) * free).sum(2) + knot_variance * (knots**2).sum(1)


def _krige_subject(
    data: Data, variables: Variables, group: int, subject: int, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Padded with units infinitely far away, so that one compilation serves every subject."""
    units, size = data.members[subject], max(map(len, data.members))
    distance = np.where(np.eye(size, size + PLACES_AT_ONCE), 0, 1e9 * data.diameter)
    distance[: len(units), : len(units)] = cdist(data.location[units], data.location[units])
    distance[: len(units), size : size + len(places)] = cdist(data.location[units], places)
    coefficients = np.pad(
        variables["unit_coef"][:, units], ((0, 0), (0, size - len(units)), (0, 0))
    )
    parameters = (variables[name] for name in ("range", "smoothness"))
    own = [draws[:, group] if draws.ndim > 1 else draws for draws in parameters]
    with jax.enable_x64(True):
        mean, unexplained = _krige(distance, coefficients.astype(float), *own)
        return np.asarray(mean), np.asarray(unexplained)


@jax.jit
def _krige(distance: Array, *draws: Array) -> tuple[Array, Array]:
    def one(coefficients: Array, range: Array, smoothness: Array) -> tuple[Array, Array]:
        among, to_new = jnp.split(matern(distance, range, smoothness), [len(distance)], 1)
        solved = solve_triangular(
            correlation_cholesky(among), jnp.hstack([to_new, coefficients]), lower=True
        )
        weights, white = jnp.split(solved, [to_new.shape[1]], 1)
        return weights.T @ white, jnp.maximum(1 - (weights**2).sum(0), 0)

    return jax.lax.map(lambda draw: one(*draw), draws)
