"""One table of the headline numbers of all the fits in a batch."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from numpyro_models.cluster.layout import MEASURES, Entry
from numpyro_models.errors import InputError
from numpyro_models.io import run_folder
from numpyro_models.io.text import write_csv
from numpyro_models.registry import load_fit, model_package

_FIRST_COLUMNS = "fit,model,"


def write_measures(entries: Sequence[Entry], folder: Path, overwrite: bool) -> None:
    """Write `measures.csv`, with the rows of each fit whose model has `measures`.

    A table that is newer than all the fits is left as it is.

    Args:
        entries: The fits that have been collected.
        folder: Where their run folders are, and where the table goes.
        overwrite: Write it anew in any case, even over another table of that name.
    """
    entries = [entry for entry in entries if _has_measures(entry)]
    if not entries:
        return
    path = folder / MEASURES
    if path.exists() and not overwrite:
        if not path.read_bytes().startswith(_FIRST_COLUMNS.encode()):
            raise InputError(
                f"{path} is not a table that `collect` wrote. Move it and collect again, or "
                "replace it with --overwrite."
            )
        newest = max((folder / entry.name / run_folder.INFO).stat().st_mtime for entry in entries)
        if path.stat().st_mtime > newest:
            return
    table = pd.concat([_rows(entry, folder / entry.name) for entry in entries], ignore_index=True)
    last = ["converged", "warnings"]
    write_csv(table[[*table.columns.drop(last), *last]], path)


def _has_measures(entry: Entry) -> bool:
    return entry.folds is None and model_package(entry.model).SPEC.measures is not None


def _rows(entry: Entry, folder: Path) -> pd.DataFrame:
    """One fit's measures, between what sets the fit apart and how far to trust it."""
    fit = load_fit(folder)
    measures = model_package(entry.model).SPEC.measures(fit).reset_index(drop=True)
    labels = {"fit": entry.name or folder.resolve().name, "model": entry.model}
    labels |= {name: value for name, value in entry.varied.items() if name not in measures}
    rows = pd.concat([pd.DataFrame(labels, measures.index), measures], axis=1)
    return rows.assign(converged=fit.converged, warnings=" ".join(fit.warnings))
