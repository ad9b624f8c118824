"""A cohort's table: whose rows they are, which are usable, and the design that they give."""

import numpy as np
import pandas as pd

from numpyro_models.errors import InputError
from numpyro_models.io.formula import Design, build_design, variables
from numpyro_models.io.tables import Columns, Table
from numpyro_models.io.tables.selection import kind_of_grouping
from numpyro_models.io.text import counted, fold, listing

MAX_TERMS = 30
SUBJECT_NAMES = ("subject", "participant_id")
VOLUME = "lesion_volume"


def find_roles(table: Table, columns: Columns | None) -> dict[str, str]:
    """The columns of the roles `image` and `subject`, for those that have one."""
    roles = table.roles([], ["image", "subject"], columns)
    if "subject" not in roles and (column := table.find("participant_id")):
        roles["subject"] = column
    if "subject" in roles and table.missing(roles["subject"]).all():
        del roles["subject"]
    return roles


def needs_volume(table: Table, formula: str) -> bool:
    """Whether the formula's `lesion_volume` is to be measured, as the table has no such column."""
    if VOLUME not in map(fold, variables(formula)):
        return False
    if table.find(VOLUME) is None:
        return True
    table.provenance.note(
        f"{table.name} has a column {VOLUME!r}, which is used in place of the measured volumes."
    )
    return False


def without_bounds(table: Table, columns: list[str], bounds: str | None) -> Table:
    """The table with cells such as '89+' in numeric columns treated as `load`'s `bounds` says."""
    for column in columns:
        if not table.bounds(column).any():
            continue
        found = table.describe_bounds(column)
        if bounds is None:
            raise InputError(
                f"{found} Give --bounds limit to read each as its limit, or --bounds drop to drop "
                "those rows."
            )
        outcome = "Each is read as its limit." if bounds == "limit" else "They count as missing."
        table.provenance.note(f"{found} {outcome}")
        table = table.with_limits(column, empty=bounds == "drop")
    return table


def subject_labels(table: Table, column: str | None, used: list[str]) -> np.ndarray | None:
    """Each row's person, if `column` says. Notes repeated people, and columns that pool rows."""
    unused = [name for name in table.frame.columns if name not in used]
    if column is None:
        people = [n for n in unused if fold(n) == "id" or kind_of_grouping(n) == "subjects"]
        for name in people:
            if table.frame[name][~table.missing(name)].str.strip().duplicated().any():
                table.provenance.note(
                    f"{table.name}: column {name!r} repeats, yet each row counts as another "
                    f"person. If rows are visits, give --column subject={name}, or choose one "
                    "visit with --where."
                )
        table.note_pooled([*used, *people])
        return None
    labels = table.labels(column)
    count = len(set(labels))
    if count < len(labels):
        table.provenance.note(
            f"{table.name}: by column {column!r}, the {len(labels):,} rows are visits of "
            f"{counted(count, 'subject')}. A subject's visits stay together in folds, "
            "permutations and robust sds."
        )
    table.note_pooled([*used, *(name for name in unused if kind_of_grouping(name) == "sessions")])
    return labels


def cohort_design(table: Table, formula: str) -> Design:
    """The design of `formula`, if it has few enough terms."""
    design = build_design(table, formula)
    if len(design.terms) > MAX_TERMS:
        raise InputError(
            f"The formula {formula!r} gives {len(design.terms)} terms ({listing(design.terms, 3)})"
            f", and the limit is {MAX_TERMS}. Look for a column of identifiers in it, or merge "
            "labels."
        )
    return design


def intercept_column(design: Design, table: Table) -> str | None:
    """The column of labels each of which has its own indicator in the design, if there is one."""
    matrix = design.matrix
    for name, column in design.frame.select_dtypes("category").items():
        indicators = pd.get_dummies(column).to_numpy(float)
        is_term = (indicators[:, :, None] == matrix[:, None]).all(axis=0)  # (labels, terms)
        if is_term.any(axis=1).all():
            return table.column(str(name))
    return None
