"""Reasons, other than convergence, not to trust a fit's curves."""

import numpy as np
import pandas as pd
from scipy import stats

from numpyro_models.curves.data import Data
from numpyro_models.curves.posterior import fitted_response
from numpyro_models.inference import Fit, checks_fit

MAX_STRETCHES = 45
FALSE_ALARM = 0.002
MAX_SCATTER_RATIO = 2.0


def concerns(fit: Fit[Data]) -> list[str]:
    """The fit's warnings about group curves that leave their data, and about uneven scatter."""
    return [message for message in (_straying(fit), _uneven_scatter(fit)) if message]


@checks_fit
def departures_from_groups(fit: Fit[Data], stretches: int = MAX_STRETCHES) -> pd.DataFrame:
    """How far each group's subjects lie from its fitted curve, in up to this many `stretches`.

    Returns:
        A row per group and stretch, on the scale of the model: `stretch` and `group` (indices),
        `position`, the number of `subjects`, the `mean` of their means, its `departure` from the
        curve, its standard error `se` from the spread between subjects in all groups, and that
        spread's degrees of `freedom`.
    """
    data = fit.data
    means = {name: fit.draws(name).mean(0) for name in ("group_coef", "subject_coef")}
    means["subject_coef"] = np.zeros_like(means["subject_coef"])
    if data.covariate_terms:
        means["covariate_coef"] = fit.draws("covariate_coef").mean(0)
    distinct, rank = np.unique(data.position.round(9), return_inverse=True)
    rows = pd.DataFrame(
        {
            "stretch": rank * min(stretches, len(distinct)) // len(distinct),
            "group": data.indices.group,
            "subject": data.indices.subject,
            "position": np.interp(data.position, (0, 1), data.span),
            "mean": data.response,
            "departure": data.response - fitted_response(data, means),
        }
    )
    by_group = rows.groupby(["stretch", "group", "subject"]).mean().groupby(["stretch", "group"])
    table = by_group.mean().assign(subjects=by_group.size())
    squares = by_group["departure"].var(ddof=0) * table["subjects"]
    table["freedom"] = (table["subjects"] - 1).groupby("stretch").transform("sum")
    variance = squares.groupby("stretch").transform("sum") / table["freedom"]
    table["se"] = np.sqrt(variance / table["subjects"])
    return table.reset_index()


def _straying(fit: Fit[Data]) -> str | None:
    """A t test in each short stretch and in each third, corrected for their number.

    A basis that is too stiff fails all groups alike, so independent groups are also tested
    together. A departure under a thousandth of the response's sd does not count, as where every
    curve has been set to one baseline.
    """
    data = fit.data
    tables = [departures_from_groups(fit, stretches) for stretches in (MAX_STRETCHES, 3)]
    if len(data.groups) > 1 and data.individual_of_subject is None:
        # Where only some subjects were measured, they need not be typical of their groups.
        measured = tables[0].groupby("stretch")["subjects"].transform("sum")
        if (is_complete := measured == len(data.subjects)).any():
            tables.append(_over_groups(tables[0][is_complete]))
    table = pd.concat([own.assign(tests=2 * len(own)) for own in tables], ignore_index=True)
    size = table["departure"].abs()
    chance = 2 * stats.t.sf(size / table["se"], table["freedom"]) * table["tests"]
    strays = table[(chance < FALSE_ALARM) & (size > 1e-3 * data.scale)]
    if strays.empty:
        return None
    if strays["group"].notna().any():
        strays = strays.dropna(subset="group")
    worst = strays.loc[strays["departure"].abs().idxmax()]
    if data.basis == "truncated":
        cure = "Fit again with --basis smooth."
    else:
        cure = (
            "If the curves have sharp features, give groups and subjects more --knots, or fit "
            "a shorter stretch. If their spread grows with their level, try --log."
        )
    whose = "The groups' mean curve"
    if pd.notna(worst["group"]):
        whose = f"The curve of group {data.groups[int(worst['group'])]!r}"
    return (
        f"{whose} strays from its data: near "
        f"position {worst['position']:.4g} it lies {abs(worst['departure']):.3g} "
        f"{'below' if worst['departure'] > 0 else 'above'} the mean of its subjects"
        f"{' on the log scale' if data.log else ''}, whose standard error is {worst['se']:.2g}. Do "
        f"not rely on the groups' curves or their differences there. {cure}"
    )


def _over_groups(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of `departures_from_groups` as one for each stretch, which has no `group`."""
    share = table["subjects"] / table.groupby("stretch")["subjects"].transform("sum")
    parts = table[["position", "departure", "freedom"]].mul(share, axis=0)
    sums = parts.assign(variance=(share * table["se"]) ** 2).groupby(table["stretch"]).sum()
    return sums.assign(se=np.sqrt(sums["variance"]))


def _uneven_scatter(fit: Fit[Data]) -> str | None:
    """Compare the residuals' size between thirds of the curve, and between low and high curves."""
    data = fit.data
    draws = fit.take(fit.picks(200))
    fitted = fitted_response(data, {name: own.mean(0) for name, own in draws.items()})
    size = pd.Series(np.abs(data.response - fitted) / data.noise_profile(data.position))
    third = np.minimum(3 * data.position, 2).astype(int)
    level = pd.Series(fitted).groupby((20 * data.position).round()).rank(pct=True)
    level_third = np.minimum(3 * level, 2).astype(int)

    def ratio(parts: np.ndarray | pd.Series) -> float:
        """Of the greatest mean size to the least, if every part has enough measurements."""
        sizes = size.groupby(parts).agg(["mean", "count"])
        return sizes["mean"].max() / sizes["mean"].min() if sizes["count"].min() >= 50 else 1.0

    if (by_level := ratio(level_third)) > MAX_SCATTER_RATIO:
        cure = "Fit again without --log." if data.log else "Try --log, if all values are positive."
        return (
            f"The scatter differs by a factor of {by_level:.1f} between low and high curves, and "
            f"the model takes it to be the same, so some bands are too narrow. {cure}"
        )
    if data.basis == "truncated" and (along := ratio(third)) > MAX_SCATTER_RATIO:
        return (
            f"The scatter differs by a factor of {along:.1f} along the curves, and the truncated "
            "basis takes it to be even, so some bands are too narrow. Use --basis smooth."
        )
    return None
