"""Choosing a table's rows with `--where`, and noticing when a choice seems to be needed."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from numpyro_models.errors import InputError
from numpyro_models.io.cells import cell_text
from numpyro_models.io.numbers import parse_number
from numpyro_models.io.text import composed, fold, listing

Where: TypeAlias = Mapping[Any, Any] | str | Sequence[str]
"""The rows to keep: 'COLUMN=VALUE', several of those, or each column's value or values."""

# What a column tells apart, by a word in its heading.
_KINDS = {
    "sessions": "session ses visit timepoint occasion run block day date",
    "conditions": "condition",
    "muscles": "muscle channel",
    "hemispheres": "hemisphere hemi side",
    "images": "image img section slide slice biopsy roi file filename",
    "subjects": "subject subj participant patient animal",
}


def parse_where(where: Where) -> dict[str | int, list[str]]:
    """The values wanted in each column, from any of the forms that `read_table` takes."""
    wanted: dict[str | int, list[str]] = {}
    if isinstance(where, Mapping):
        for column, values in where.items():
            several = isinstance(values, Iterable) and not isinstance(values, str)
            wanted[column] = [cell_text(v).strip() for v in (values if several else [values])]
        return wanted
    for condition in where if isinstance(where, list | tuple) else [where]:
        parts = re.fullmatch(r"([^=]*[^=!<>\s])\s*==?(.*)", str(condition).strip())
        if parts is None:
            raise InputError(
                f"--where {condition} is not understood. Write --where COLUMN=VALUE, and repeat "
                "it to keep several values."
            )
        wanted.setdefault(parts[1], []).append(parts[2].strip())
    return wanted


def chosen_labels(
    values: Sequence[str], labels: Sequence[str], place: str, *, numeric: bool
) -> list[str]:
    """Those of a column's distinct `labels` that `values` ask for. `place` starts a refusal.

    Numbers match by value. Text matches as typed, or failing that in any letter case.
    """
    chosen = []
    for value in map(composed, values):
        if numeric and (number := _number(value)) is not None:
            matching = [label for label in labels if _number(label) == number]
        elif value in labels:
            matching = [value]
        else:
            matching = [label for label in labels if fold(label) == fold(value)]
        if not matching:
            raise InputError(
                f"{place}: no row has {value!r}. Give --where one of {listing(map(repr, labels))}; "
                "repeat it to keep several."
            )
        chosen += matching
    return chosen


def kind_of_grouping(heading: str) -> str | None:
    """'sessions', 'muscles' and so on, if a heading is such a word, alone or with 'id' or so."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())
    fillers = ("id", "no", "nr", "num", "number", "name", "label", "code", "target", "emg", "stim")
    words = [word for word in words if word not in fillers]
    for kind, names in _KINDS.items():
        if "".join(words).removesuffix("id") in names.split():
            return kind
    return None


def _number(text: str) -> float | None:
    value = parse_number(text, ".")
    return parse_number(text, ",") if value is None else value
