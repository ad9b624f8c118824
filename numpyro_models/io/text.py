"""Users' text on its way out: into messages, file names and spreadsheets."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from numpyro_models.errors import InputError
from numpyro_models.io import store


def listing(items: Iterable[object], most: int = 10) -> str:
    """'a, b, c', or 'a, b and 7 more' past `most` items."""
    texts = [str(item) for item in items]
    shown = ", ".join(texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most} more"


def counted(number: int, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def composed(text: str) -> str:
    """`text` in Unicode's composed form, so that an accented letter has one spelling."""
    return unicodedata.normalize("NFC", text)


def fold(text: str) -> str:
    """`text` without the differences of letter case, spacing and Unicode form."""
    return composed(" ".join(text.split()).casefold())


def outline(label: str) -> str:
    """What two labels share if they look alike: all but case, spacing, width and a final stop."""
    return fold(unicodedata.normalize("NFKC", label)).removesuffix(".")


def file_stems(labels: Iterable[str]) -> dict[str, str]:
    """A harmless file name for each label, distinct even where letter case is ignored."""
    stems: dict[str, str] = {}
    for label in labels:
        base = re.sub(r"[^\w.-]+", "_", label.replace("[T.", "[")).strip("._-")[:50] or "unnamed"
        stem = base
        copy = 1
        while stem.casefold() in map(str.casefold, stems.values()):
            copy += 1
            stem = f"{base}_{copy}"
        stems[label] = stem
    return stems


def write_csv(frame: pd.DataFrame, path: Path, *, index: bool = False) -> None:
    """Write a table in which no cell is taken for a formula by a spreadsheet."""
    frame = frame.reset_index() if index else frame
    with store.atomic(Path(path)) as partial:
        frame.map(_defuse).rename(columns=_defuse).to_csv(partial, index=False)


def csv_text(frame: pd.DataFrame) -> str:
    """What `write_csv` would write, as text."""
    return frame.map(_defuse).rename(columns=_defuse).to_csv(index=False)


def check_new_file(path: Path, overwrite: bool) -> None:
    """Refuse to replace an earlier result unasked, and make the folder for a new one."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file to write.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Name another file, or pass --overwrite to replace it.")
    path.parent.mkdir(parents=True, exist_ok=True)


def _defuse(cell: object) -> object:
    """A cell with a leading ' if a spreadsheet would run it. Signed numbers are left alone."""
    if not isinstance(cell, str) or not cell.startswith(("=", "+", "-", "@", "\t", "\r")):
        return cell
    return cell if re.fullmatch(r"[+-][\d.,]+([eE][+-]?\d+)?", cell) else f"'{cell}"
