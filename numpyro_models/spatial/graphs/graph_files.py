"""Readers of adjacency files: GeoDa's GAL, INLA's graph and WinBUGS data lists."""

import os
import re
from pathlib import Path

import numpy as np

from numpyro_models.errors import InputError
from numpyro_models.io import cells
from numpyro_models.io.provenance import Provenance
from numpyro_models.spatial.graphs.identifiers import NeighbourLists, find

_FORMATS = "Graph.from_file reads GAL, INLA graph and WinBUGS adjacency files."


def read_neighbours(path: str | os.PathLike) -> NeighbourLists:
    """The neighbours in a file, whose format is told from its content."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}. {_FORMATS}")
    path = Path(path).expanduser()
    lines = [re.sub(r"(^|\s)#.*", "", line) for line in _read_text(path).splitlines()]
    text = "\n".join(lines)
    if re.search(r"\badj\w*\s*(=|<-)", text, re.IGNORECASE):
        return _read_bugs(text, path)
    return _read_records(lines, path)


def _read_text(path: Path) -> str:
    cells.check_file(path)
    try:
        return cells.read_text(path, Provenance())
    except InputError:
        raise InputError(
            f"{path} is not plain text. {_FORMATS} Save it as text; or, for a shapefile, pass "
            "geopandas.read_file(path) to Graph.from_polygons."
        ) from None


def _read_records(lines: list[str], path: Path) -> NeighbourLists:
    """GAL and INLA files both give the number of nodes, then for each: id, count, neighbours."""
    rows = [(number, line.split()) for number, line in enumerate(lines, 1) if line.strip()]
    if not rows:
        raise InputError(f"{path} is empty. {_FORMATS}")
    header = rows[0][1]
    # GeoDa's longer header is: 0, the number of nodes, the layer and its key.
    is_geoda = len(header) > 1 and header[0] == "0"
    size = header[1] if is_geoda else header[0]
    if not size.isdecimal() or int(size) == 0 or (len(header) > 1 and not is_geoda):
        raise InputError(
            f"{path}, line {rows[0][0]}: expected the number of nodes, but found "
            f"{' '.join(header)[:40]!r}. {_FORMATS} For a table of pairs, use Graph.from_edges."
        )
    words = [word for _, row in rows[1:] for word in row]
    line_of = [number for number, row in rows[1:] for _ in row]

    starts: list[int] = []  # `starts` and `named` are positions in `words`.
    named: list[int] = []
    owners = []
    at = 0
    while at < len(words):
        count = words[at + 1] if at + 1 < len(words) else ""
        end = at + 2 + int(count) if count.isdecimal() else len(words) + 1
        if end > len(words) or (end < len(words) and line_of[end] == line_of[end - 1]):
            raise InputError(
                f"{path}, line {line_of[at]}: expected a node's id, its number of neighbours and "
                f"that many neighbours, but the record of {words[at]!r} is not so. Check its "
                f"count and the one before. {_FORMATS}"
            )
        owners += [len(starts)] * int(count)
        named += range(at + 2, end)
        starts.append(at)
        at = end
    if len(starts) != int(size):
        raise InputError(
            f"{path} announces {int(size):,} nodes, but lists {len(starts):,}. Is it complete? "
            "An island needs a record too, with a count of 0."
        )

    # Ids such as 01001 stay as typed.
    are_numbers = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", word) for word in words)
    values = np.array(words).astype(np.int64) if are_numbers else np.array(words)
    ids = values[starts]
    repeated = np.setdiff1d(np.arange(len(ids)), np.unique(ids, return_index=True)[1])
    if repeated.size:
        at = starts[repeated[0]]
        raise InputError(f"{path}, line {line_of[at]}: {words[at]!r} has a second record.")
    found = find(ids, values[named])
    if np.any(found < 0):
        at = named[int(np.argmax(found < 0))]
        raise InputError(
            f"{path}, line {line_of[at]}: the neighbour {words[at]!r} is not a node of this file."
        )
    pairs = np.column_stack([np.array(owners, int), found])

    # INLA's ids are row numbers, whatever the order of the records.
    if are_numbers and not is_geoda and path.suffix.lower() != ".gal":
        order = np.argsort(ids)
        ids, pairs = ids[order], np.argsort(order)[pairs]
    return NeighbourLists(ids, pairs, np.ones(len(pairs)))


def _read_bugs(text: str, path: Path) -> NeighbourLists:
    """`num` counts each area's neighbours, and `adj` lists them all, numbered from 1."""
    counts = _bugs_vector(text, "num", path)
    named = _bugs_vector(text, "adj", path)
    weights = _bugs_vector(text, "weights", path)
    if counts is None or named is None:
        raise InputError(f"{path} needs both num = c(...) and adj = c(...), under those names.")
    if np.any((counts < 0) | (counts % 1 != 0)) or counts.sum() != len(named):
        raise InputError(
            f"{path}: num must hold whole numbers that add up to the {len(named):,} entries of "
            f"adj, but they add up to {counts.sum():g}."
        )
    if weights is not None and len(weights) != len(named):
        raise InputError(f"{path} has {len(weights):,} weights for {len(named):,} entries of adj.")
    ids = np.arange(1, len(counts) + 1)
    unknown = named[~np.isin(named, ids)]
    if unknown.size:
        raise InputError(
            f"{path}: adj holds {unknown[0]:g}, but the areas are numbered from 1 to {len(ids)}."
        )
    pairs = np.column_stack([np.repeat(ids, counts.astype(int)), named.astype(int)]) - 1
    return NeighbourLists(ids, pairs, np.ones(len(pairs)) if weights is None else weights)


def _bugs_vector(text: str, name: str, path: Path) -> np.ndarray | None:
    """The numbers of `name = c(...)`, in which R may write 3 as 3L and 1, 2, 3 as 1:3."""
    pattern = rf"(?<![\w.]){name}\s*(?:=|<-)\s*(?:c\s*\(([^)]*)\)|(\d+:\d+))"
    match = re.search(pattern, text, re.IGNORECASE)
    if match is None:
        return None
    values: list[float] = []
    for word in (match[1] or match[2] or "").replace(",", " ").split():
        if run := re.fullmatch(r"(\d{1,6}):(\d{1,6})", word):
            first, last = int(run[1]), int(run[2])
            step = 1 if last >= first else -1
            values += range(first, last + step, step)
            continue
        try:
            values.append(float(word.removesuffix("L")))
        except ValueError:
            raise InputError(f"{path}: {name} holds {word!r}, which is not a number.") from None
    return np.array(values, dtype=float)
