"""The result of a classification: the confusion matrix, rates with intervals, and its files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

from numpyro_models.errors import InputError
from numpyro_models.io import run_folder, store
from numpyro_models.io.text import write_csv
from numpyro_models.lesion.data import Data
from numpyro_models.report import Section, html

RESULT, PREDICTIONS = "classification.json", "predictions.csv"


@dataclass(frozen=True, eq=False, repr=False)
class Classification:
    """Held-out scores for every subject and group.

    Attributes:
        scores: Log scores (subjects, groups). The highest is the prediction.
        fold: Each subject's fold, from 1; None for the importance method.
        pareto_k: Each subject's Pareto k, for the importance method.
    """

    data: Data
    method: str
    scores: np.ndarray
    fold: np.ndarray | None
    warnings: list[str]
    pareto_k: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"<Classification by {self.method}. {self}>"

    @property
    def predicted(self) -> np.ndarray:
        return np.array(self.data.group_names)[self.scores.argmax(1)]

    @property
    def confusion(self) -> pd.DataFrame:
        """Counts, with the true group in rows and the predicted one in columns."""
        names = self.data.group_names
        counts = self.data.membership.astype(int) @ (self.predicted[:, None] == np.array(names))
        return pd.DataFrame(counts, pd.Index(names, name="true"), pd.Index(names, name="predicted"))

    @property
    def overall(self) -> float:
        """The share of subjects classified correctly."""
        return float(np.mean(self.predicted == self.data.groups))

    @property
    def average(self) -> float:
        """The mean of the groups' own rates. Chance is 1 / groups, whatever their sizes."""
        return float(np.mean(np.diag(self.confusion) / self.confusion.sum(axis=1)))

    @property
    def overall_interval(self) -> tuple[float, float]:
        """Wilson's 95% interval."""
        return _wilson(int(np.trace(self.confusion)), len(self.scores))

    @property
    def average_interval(self) -> tuple[float, float]:
        """A 95% interval from the groups' Wilson intervals, by Zou and Donner's combination."""
        right, sizes = np.diag(self.confusion), self.confusion.sum(axis=1).to_numpy()
        ends = np.array([_wilson(k, n) for k, n in zip(right, sizes, strict=True)])
        below, above = np.linalg.norm(ends - (right / sizes)[:, None], axis=0) / len(sizes)
        return float(self.average - below), float(self.average + above)

    @property
    def predictions(self) -> pd.DataFrame:
        """A row per subject used, in the table's order."""
        columns: dict[str, np.ndarray | None] = {
            "row": self.data.rows,
            "group": self.data.groups,
            "predicted": self.predicted,
        }
        chances = special.softmax(self.scores, axis=1).T
        columns |= {f"prob_{g}": p for g, p in zip(self.data.group_names, chances, strict=True)}
        columns |= {"fold": self.fold, "pareto_k": self.pareto_k}
        return pd.DataFrame(
            {name: values for name, values in columns.items() if values is not None}
        )

    def __str__(self) -> str:
        return (
            "Correct: {:.0%} overall (95% interval {:.0%} to {:.0%}), and {:.0%} averaged over the "
            "groups ({:.0%} to {:.0%}), for which chance is {:.0%}."
        ).format(
            self.overall,
            *self.overall_interval,
            self.average,
            *self.average_interval,
            1 / len(self.data.group_names),
        )

    def write(self, folder: Path) -> None:
        folds = None if self.fold is None else int(self.fold.max())
        how = f"Method: {self.method}" + (f", in {folds} stratified folds." if folds else ".")
        key = "Each row is a true group, and each column a predicted one."
        sections = [
            Section("Rates", [how, str(self), key, self.confusion.rename_axis("true group ")]),
            Section("Subjects", [self.predictions]),
        ]
        notes = self.data.provenance.notes
        page = html.render("Classification from lesion maps", sections, self.warnings, notes)
        (folder / run_folder.REPORT).write_text(page, encoding="utf-8")
        write_csv(self.predictions, folder / PREDICTIONS)
        rates = ("overall", "overall_interval", "average", "average_interval")
        content = {name: getattr(self, name) for name in ("method", *rates, "pareto_k", "warnings")}
        content |= {"groups": self.data.group_names, "confusion": self.confusion.to_numpy()}
        content |= {"folds": folds, "formula": self.data.design.formula, "notes": notes}
        store.write_json(folder / RESULT, content)


def check_free(folder: Path, overwrite: bool) -> None:
    if (folder / run_folder.INFO).exists():
        raise InputError(f"{folder} holds a fit. Choose another folder for the classification.")
    taken = [name for name in (RESULT, PREDICTIONS, run_folder.REPORT) if (folder / name).exists()]
    if taken and not overwrite:
        raise InputError(f"{folder / taken[0]} exists. Choose another folder, or pass --overwrite.")


def _wilson(right: int, total: int) -> tuple[float, float]:
    low, high = stats.binomtest(right, total).proportion_ci(method="wilson")
    return float(low), float(high)
