"""A file's bytes to a grid of cells: compression, encoding, delimiter, and where the header is."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Hashable
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skrel._inputs import FilePath
from skrel._warn import warn
from skrel.data._limits import check_limit

if TYPE_CHECKING:
    from _csv import Reader

_SAMPLE_ROWS = 200
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_INVISIBLE = "\ufeff\u200b\u200e\u200f"
LEGACY = "cp1252"
TOTAL = r"(?i)\s*(grand )?(totals?|sum|summe|gesamt)\W*"


def read_bytes(path: FilePath) -> bytes:
    """A file's content, unpacked if it is gzip."""
    check_limit("bytes when unpacked", Path(path).stat().st_size)
    data = Path(path).read_bytes()
    if data[:2] != b"\x1f\x8b":
        return data
    try:
        # Measured before it is kept, so that a huge file is refused without being held.
        with gzip.open(path) as file:
            while file.read(2**24):
                check_limit("bytes when unpacked", file.tell())
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is a truncated or damaged gzip file. Copy it again.") from error


def detect_encoding(data: bytes) -> str:
    """The encoding that the bytes show, or ``LEGACY`` if they are not Unicode."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    even, odd = data[:4000:2].count(0), data[1:4000:2].count(0)
    if max(even, odd) > min(len(data), 4000) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        # Accented letters in UTF-8 do not arise by chance, so then a stray byte is an error.
        text = data[: 2**20].decode("utf-8", errors="replace")
        damaged = text.count("\ufffd")
        return "utf-8" if len(re.findall(r"[^\x00-\x7f]", text)) > 2 * damaged > 0 else LEGACY
    return "utf-8"


def _decode(data: bytes, encoding: str | None, path: FilePath) -> str:
    name = encoding or detect_encoding(data)
    try:
        text = data.decode(name)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}, is not {name} text. Name its encoding, such as "
            "encoding='cp1250'."
        ) from None
    except LookupError:
        raise ValueError(f"encoding={name!r} is not known. Give one such as 'cp1250'.") from None
    if encoding is None and name == LEGACY and (word := re.search(r"\w*[^\x00-\x7f]\w*", text)):
        warn(
            f"{path} is not Unicode, and was read as Western European ({LEGACY}): line "
            f"{text.count(chr(10), 0, word.start()) + 1} has {word[0]!r}. If that looks wrong, "
            f"name the code page with encoding=; encoding={LEGACY!r} confirms it."
        )
    return text


def _rows(text: str, separator: str) -> "Reader":
    return csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)


def detect_separator(text: str) -> str:
    """The delimiter that cuts the most lines into the same number of cells."""

    def regularity(separator: str) -> float:
        try:
            widths = [len(row) for row in islice(_rows(text[:100_000], separator), _SAMPLE_ROWS)]
        except csv.Error:
            return 0.0
        return max(Counter(width for width in widths if width > 1).values(), default=0)

    # The comma is last: where another does as well, commas are inside the cells.
    return max("\t;|,", key=regularity) if any(map(regularity, "\t;|")) else ","


class Grid(NamedTuple):
    """Cells, indexed by line number from 1, with "" for an empty one; and the delimiter, if any."""

    cells: pd.DataFrame
    separator: str | None


def text_grid(data: bytes, encoding: str | None, separator: str | None, path: FilePath) -> Grid:
    """Cut text into cells."""
    text = _decode(data, encoding, path).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(
            f"{path} is not a text table, or not in the encoding given: see encoding=."
        )
    if declared := re.match(r'"?sep=(.)"?[^\r\n]*', text):
        separator = separator or declared[1]
        text = text[declared.end() :]
    check_limit("rows", text.count("\n"))
    separator = separator or detect_separator(text)
    reader = _rows(text, separator)
    try:
        # The garbage collector soon ignores tuples of text, but would go through lists many times.
        rows = dict((reader.line_num, tuple(row)) for row in reader if row)  # noqa: C402
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {reader.line_num}: {error}. Look for an unclosed quote."
        ) from None
    if rows and text.count('"') % 2 and "\n" in (last := rows[max(rows)])[-1]:
        raise ValueError(
            f"{path} has a quote that never closes, before {last[-1][:40]!r}. Remove it."
        )
    width = max(map(len, rows.values()), default=0)
    check_limit("values in a result", width * len(rows))
    padded = [row + ("",) * (width - len(row)) for row in rows.values()]
    return Grid(pd.DataFrame(padded, index=list(rows), dtype=object), separator)


def tidy_heading(heading: object) -> str:
    """In lower case, with underscores for spaces."""
    text = unicodedata.normalize("NFC", str(heading)).strip(_INVISIBLE).strip()
    return re.sub(r"\s+", "_", text.lower())


def _trimmed(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = unicodedata.normalize("NFC", cell.strip().strip(_INVISIBLE))
    # Exports write ="007" so that a spreadsheet keeps the zeros.
    return text[2:-1] if text[:2] == '="' and text[-1] == '"' and text.count('"') == 2 else text


def all_text(cells: pd.Series | NDArray[np.object_]) -> bool:
    """Whether every cell is a string, as in a text file."""
    return pd.api.types.infer_dtype(cells, skipna=False) == "string"


def _trimmed_column(cells: NDArray[np.object_]) -> NDArray[np.object_]:
    trim = np.frompyfunc(_trimmed, 1, 1)
    # Only text is taken once for each distinct value, since 1, 1.0 and True are equal.
    if not all_text(cells):
        return np.asarray(trim(cells))
    codes, texts = pd.factorize(cells)
    return np.asarray(trim(texts))[codes]


def _header_line(filled: pd.DataFrame) -> int:
    """The first line that is about as full as the table's fullest: titles are shorter."""
    counts = filled.iloc[:_SAMPLE_ROWS].sum(axis=1)
    fullest = counts.nlargest(2).iloc[-1] if len(counts) > 3 else counts.max()
    # A table written with its index leaves the first heading empty.
    counts += (counts >= 2) & ~filled.iloc[:_SAMPLE_ROWS, 0]
    return int((counts >= 0.75 * fullest).idxmax())


def split_header(
    grid: Grid, header: int | None, path: FilePath
) -> tuple[list[Hashable], pd.DataFrame]:
    """The headings and the body, without titles, empty rows, empty columns or repeated headers."""
    columns = dict(enumerate(map(_trimmed_column, grid.cells.to_numpy(object).T)))
    cells = pd.DataFrame(columns, grid.cells.index, dtype=object)
    filled = cells != ""
    filled = filled.loc[filled.any(axis=1), filled.any()]
    if filled.empty:
        raise ValueError(f"{path} is empty.")
    line = _header_line(filled) if header is None else header
    if line not in filled.index:
        raise ValueError(f"header={header} is not a line of {path} that has anything in it.")
    filled = filled.loc[line:, filled.loc[line:].any()]
    cells = cells.loc[filled.index, filled.columns]
    names, body = cells.iloc[0], cells.iloc[1:]
    last_named = np.flatnonzero(names != "")[-1]
    spills = filled.iloc[:, last_named + 1 :].any(axis=1)
    if spills.any():
        raise ValueError(
            f"{path}, line {spills.idxmax()}, has more cells than the header on line {line} has "
            "names. Quote cells that hold the delimiter, or set sep= or header=."
        )
    # A chart may head its columns with periods alone, above an empty corner.
    wordless = all(not re.search(r"[^\W\d_]", str(name)) for name in names)
    if header is None and wordless and names.iloc[0] != "":
        raise ValueError(
            f"{path} has no header: line {line} holds no names. Add a line of names above it. "
            f"Only if those cells are the headings, pass header={line}."
        )
    return names.tolist(), body[~(body == names).all(axis=1)]
