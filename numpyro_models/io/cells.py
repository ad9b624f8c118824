"""From a text file or a workbook to rows of text cells, whatever program saved it."""

import codecs
import csv
import io
import os
import re
from collections import Counter
from pathlib import Path

import charset_normalizer
from python_calamine import CalamineError, CalamineWorkbook

from numpyro_models.errors import InputError
from numpyro_models.io.provenance import Provenance

MAX_BYTES = 500 * 2**20
Rows = list[tuple[int, list[str]]]  # (line number, cells); empty rows are left out

MISSING = frozenset({"", "n/a", "#n/a", "(null)", "null", "<na>", "nan"})
"""The cells that count as missing in any column, in lower case."""
MISSING_NUMBER = MISSING | {"na", "none", ".", "-", "--", "?", "\u2013", "\u2014"}
"""The cells that are missing among numbers. Elsewhere some could be initials or a category."""

_TAKEN = "Give a table with a row per record: CSV or other delimited text, xls, xlsx or ods"
_OTHER_FORMATS = {
    "XML or HTML": re.compile(r"\s*<(\?xml|!doctype|!--|[a-z][\w:.-]*(\s[^<>]*)?>\s*<)", re.I),
    "JSON": re.compile(r'\s*(\{\s*["}]|\[\s*([{\["]|[-\d.]+\s*,|\]\s*$))'),
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_LATIN = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "cp950", "gbk"]


def table_path(source: object) -> Path:
    """The checked path of a table's file. Anything that is not a path is refused by its kind."""
    if isinstance(source, str | os.PathLike):
        check_file(Path(source))
        return Path(source)
    kind = f"of the type {type(source).__name__}"
    cure = "Convert it with pandas.DataFrame(...)."
    if isinstance(source, list | tuple) and any(isinstance(s, str | os.PathLike) for s in source):
        kind = "a list of paths"
        cure = "Join tables with pandas.concat, or list images in a column of a DataFrame."
    raise InputError(
        f"The table is {kind}, where the path of one file or a pandas DataFrame is taken. {cure}"
    )


def check_file(path: Path) -> None:
    """Refuse a path that is not a file of a size that can be read."""
    if not path.is_file():
        problem = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. Check the path.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_BYTES >> 20} MB for a table. Split it.")


def is_workbook(path: Path) -> bool:
    """Whether a file is a workbook, by its content, as text gets named .xls and the reverse."""
    with path.open("rb") as file:
        return file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_sheets(path: Path) -> dict[str, Rows]:
    """The rows of each sheet of an xls, xlsx or ods workbook, by the sheet's name."""
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
        }
    except CalamineError as error:
        raise InputError(f"{path} is not a readable workbook ({error}). Save it as CSV.") from None
    return {
        name: _filled([(line, [cell_text(c) for c in row]) for line, row in enumerate(rows, 1)])
        for name, rows in sheets.items()
    }


def cell_text(value: object) -> str:
    """A typed cell as its owner sees it: 3.0 is '3', and no digit is lost."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return str(value)


def read_text(path: Path, provenance: Provenance) -> str:
    """Decode a file, by its byte-order mark where it has one, with newlines as '\\n'."""
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text, encoding = _guess(raw)
        if "\0" not in text:
            provenance.note(
                f"{path} is not UTF-8 and was read as {encoding}. If a label looks wrong, save "
                "the file as UTF-8."
            )
    if "\0" in text:
        raise InputError(f"{path} is neither text nor a workbook. Give a CSV, xls or xlsx file.")
    return re.sub(r"\r*\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _guess(raw: bytes) -> tuple[str, str]:
    """The text of a file that is not all UTF-8, and what it was read as."""
    text = raw.decode(errors="surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    text, count = stray.subn(lambda byte: _western(byte[0].encode(errors="surrogateescape")), text)
    if sum(not letter.isascii() for letter in text) > 3 * count:  # a row pasted in from elsewhere
        return text, "UTF-8 with a few cp1252 characters"
    # Short tables fit many code pages equally well. Western Windows is by far the commonest, and
    # its accents mostly stand alone, where other scripts' letters come in runs.
    runs = re.findall(rb"[\x80-\xff]+", raw)
    if len(b"".join(runs)) >= 3 * len(runs):  # judged by the words alone, as numbers mislead it
        words = b" ".join(word for word in re.split(rb"[\s,;\d]+", raw) if not word.isascii())
        guesses = charset_normalizer.from_bytes(words, cp_isolation=_NOT_LATIN)
    else:
        guesses = charset_normalizer.from_bytes(raw)
    western = any("cp1252" in guess.could_be_from_charset for guess in guesses)
    if (best := guesses.best()) is None or western:
        return _western(raw), "cp1252"
    return raw.decode(best.encoding, errors="replace"), best.encoding


def _western(raw: bytes) -> str:
    return raw.decode("cp1252", errors="replace")


def split_text(text: str, name: str) -> tuple[Rows, str]:
    """Rows of cells, and the delimiter that was found (' ' for any run of white space)."""
    for kind, opening in _OTHER_FORMATS.items():
        if opening.match(text[:2000]):
            raise InputError(f"{name} is {kind}, which is not read. {_TAKEN}.")
    if declared := re.match(r'"?sep=(.)"?.*\n', text):
        delimiter, text = declared[1], "\n" + text[declared.end() :]
    else:
        sample = "\n".join([line for line in text.split("\n", 200)[:200] if line.strip()])
        delimiter = max("\t;,|", key=lambda d: _regularity(sample, d))
        # Typed by hand, a table may have tabs between some numbers and spaces between others.
        mixed = delimiter == "\t" and re.search(r"(?m)(^|\t)[-\d.]+ +[-\d.]+\s", sample)
        spaced = _regularity(sample, " ")
        if _regularity(sample, delimiter) < 0.5 < spaced or (mixed and spaced == 1):
            delimiter = " "
    try:
        return _split(text, delimiter, strict=True), delimiter
    except _Unreadable as error:
        raise InputError(
            f"{name}, row {error}: a quotation mark opens a cell and never closes it. Close or "
            "remove it."
        ) from None


class _Unreadable(Exception):
    pass


def _split(text: str, delimiter: str, strict: bool = False) -> Rows:
    if delimiter == " ":
        text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text))
    reader = csv.reader(io.StringIO(text + "\n"), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error:
        if strict:
            raise _Unreadable(line) from None
    # An open quote swallows the rest of the file, down to the newline added above.
    if strict and rows and rows[-1][1] and rows[-1][1][-1].endswith("\n"):
        raise _Unreadable(rows[-1][0])
    return _filled(rows)


def _regularity(sample: str, delimiter: str) -> float:
    """The share of rows that have the commonest number of cells, if that is more than one."""
    widths = Counter(len(cells) for _, cells in _split(sample, delimiter))
    return max((n for width, n in widths.items() if width > 1), default=0) / max(widths.total(), 1)


def _filled(rows: Rows) -> Rows:
    return [(line, cells) for line, cells in rows if any(cell.strip() for cell in cells)]
