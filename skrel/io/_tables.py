"""Files as people save them."""

import datetime
import io
import re
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skrel import _arguments as check
from skrel._inputs import FilePath, Labels
from skrel._warn import warn
from skrel.data._dates import parse_date, parse_month
from skrel.data._labels import as_labels
from skrel.data._limits import check_limit
from skrel.data._values import listing, unwrapped
from skrel.io._cells import Spelling, convert, is_label
from skrel.io._files import TOTAL, Grid, read_bytes, split_header, text_grid, tidy_heading
from skrel.io._workbooks import excel_grid

_NOTE = r"(?i)[`*#\u2020(]|(notes?|source|quelle)\b|\S+ +\S+ +\S"
_SUBTOTAL = r"(?i).+ (sub)?total"
_UNIT = r"(?i)[(\[]\D*[)\]]|h|hrs?|hours|days|months|years|km|miles|cycles|pcs|usd|eur|[%$\u20ac]"
_NUMBERED = r"(?:(?:month|week|quarter|year|period|age|mis|[mwpq])s? ?)?\d+(?:\.0)?(?: ?mis)?"


def _tidy(names: list[Hashable], path: FilePath) -> list[Hashable]:
    tidy: list[Hashable] = [
        name if isinstance(name, datetime.date) else tidy_heading(name) or f"unnamed_{k}"
        for k, name in enumerate(names)
    ]
    if twice := {str(name) for name, times in Counter(tidy).items() if times > 1}:
        raise ValueError(f"{path} has more than one column named {sorted(twice)}. Rename one.")
    return tidy


def _read_parquet(data: bytes, path: FilePath) -> pd.DataFrame:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ImportError("Reading Parquet needs pyarrow: pip install pyarrow") from None
    damaged = ValueError(f"{path} is a truncated or damaged Parquet file. Copy it again.")
    try:
        metadata = pyarrow.parquet.read_metadata(io.BytesIO(data))
        stored = sum(metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups))
    except (ValueError, OSError, pyarrow.ArrowException) as error:
        raise damaged from error
    check_limit("rows", metadata.num_rows)
    check_limit("bytes when unpacked", max(stored, 8 * metadata.num_rows * metadata.num_columns))
    try:
        frame = pd.read_parquet(io.BytesIO(data))
    except MemoryError:
        raise
    except Exception as error:  # Arrow, JSON and pandas each have their own errors for damage.
        raise damaged from error
    for name, column in frame.items():
        if pd.api.types.infer_dtype(column) == "decimal" and not is_label(tidy_heading(name)):
            frame[name] = unwrapped(column)
    return frame.set_axis(_tidy(list(frame.columns), path), axis=1)


def _warn_unused(path: FilePath, kind: str, **arguments: object) -> None:
    if given := [f"{name}=" for name, value in arguments.items() if value is not None]:
        warn(f"{path} is {kind}, so {', '.join(given)} has no effect. Leave it out.")


def _text_columns(text: Labels, table: pd.DataFrame, path: FilePath) -> list[Hashable]:
    names = _tidy(as_labels(text), "text")
    if absent := [name for name in names if name not in table.columns]:
        raise ValueError(
            f"text names {absent}, but the columns of {path} are {list(table.columns)}."
        )
    return names


def _is_chart(headings: pd.Index) -> bool:
    """Whether periods head several columns, as in a ship-and-return chart."""
    texts = [str(heading).replace("_", " ") for heading in headings]
    periods = [
        re.fullmatch(_NUMBERED, t) or parse_month(t) or parse_date(t, True) or parse_date(t, False)
        for t in texts
    ]
    return sum(map(bool, periods)) >= 2


def _sums_the_rest(cells: NDArray[np.object_]) -> bool:
    """Whether the last row has no label where all others do, and holds only their sums."""
    used = cells[-1] != ""
    if len(cells) < 4 or used[0] or (cells[:-1, 0] == "").any():
        return False
    numbers = pd.DataFrame(cells[:, used]).apply(pd.to_numeric, errors="coerce")
    last = numbers.iloc[-1]
    return bool(
        np.allclose(last, numbers.iloc[:-1].sum()) and (last > numbers.iloc[:-1].max()).all()
    )


def _margins(body: pd.DataFrame) -> dict[Hashable, str]:
    """The lines that are not data, and what each is."""
    if body.empty:
        return {}
    cells = body.to_numpy()
    filled = cells != ""
    first = [str(cell) for cell in cells[np.arange(len(cells)), filled.argmax(axis=1)]]
    end = len(cells)
    alone = filled.sum(axis=1) == 1
    while end > 1 and alone[end - 1] and body.shape[1] > 1 and re.match(_NOTE, first[end - 1]):
        end -= 1
    # Where the rows above are worded alike, these are units with nothing but a name.
    if end < len(cells) and re.match(_NOTE, first[end - 1]):
        end = len(cells)
    total = np.fromiter(map(re.compile(TOTAL).fullmatch, first[:end]), bool)
    # Above the foot, "Total" may be a name: a total also lacks something that all other rows have.
    suffixed = np.fromiter(map(re.compile(_SUBTOTAL).fullmatch, first[:end]), bool)
    lacking = (~filled[:end, filled[:end][~total & ~suffixed].all(axis=0)]).any(axis=1)
    total[:-1] &= lacking[:-1]
    total |= lacking & suffixed
    total[-1] = total[-1] or _sums_the_rest(cells[:end][~total])
    margins = dict.fromkeys(body.index[:end][total], "a row of totals")
    under = [str(cell) for cell in cells[0][filled[0]] if cell != "-"]
    if end > 1 and under and all(re.fullmatch(_UNIT, text) for text in under):
        margins[body.index[0]] = "a row of units"
    return margins | dict.fromkeys(body.index[end:], "a footnote")


def _title(grid: Grid, body: pd.DataFrame) -> str:
    """The text above the headings."""
    above = grid.cells[grid.cells.index < body.index[0]]
    return " ".join(map(str, above[(above != "").any(axis=1)].to_numpy()[:-1].ravel()))


def read_table(
    path: FilePath,
    *,
    text: Labels = (),
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    latest_year: int | None = None,
    missing: str | Iterable[str] = (),
    encoding: str | None = None,
    sep: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, gzip, xlsx or Parquet file, whatever locale saved it.

    The format is told from the content. Titles above the header and empty rows are skipped, and so,
    with a warning, are totals and footnotes, except in a ship-and-return chart. Headings are put in
    lower case, with underscores for spaces. Where the file can be read in two ways, the error names
    the cell and the argument that settles it.

    Parameters
    ----------
    path : str or path
        The file. xlsx needs openpyxl and Parquet needs pyarrow, both in the ``io`` extra.
    text : list of str
        Columns to keep as text. So are, unasked: ``group``, ``unit``, names that end in id, serial,
        serial_number, vin, zip, code, lot, batch, model, firmware, version or revision, part
        numbers, and numbers with leading zeros. In text only an empty cell is missing: "NA" stays.
    decimal : {".", ","}, optional
        The decimal mark. The other, a space or an apostrophe may group thousands.
    dayfirst : bool, optional
        Whether 03/04/2020 is the 3rd of April.
    latest_year : int, optional
        The last year that two digits can stand for: with 2040, 40 is 2040 and 41 is 1941.
    missing : str or list of str
        Further marks for an empty cell, such as "#N/A" or "still running".
    encoding : str, optional
        Unicode is recognized. Anything else is read as cp1252, with a warning.
    sep : str, optional
        The delimiter. Comma, semicolon, tab and bar are recognized.
    header : int, optional
        The line of the headings, counting from 1.
    sheet : str or int, optional
        The worksheet, if more than one has content.
    """
    check.choice("decimal", decimal, (None, ".", ","))
    check.choice("dayfirst", dayfirst, (None, True, False))
    if latest_year is not None and latest_year not in range(1900, 2200):
        raise ValueError(f"latest_year must be a year, such as 2040, not {latest_year!r}.")
    if sep is not None and (len(sep) != 1 or sep in '"\r\n'):
        raise ValueError(f"sep must be one character, such as ';', not {sep!r}.")
    marks = [str(mark).strip() for mark in as_labels(missing)]
    data = read_bytes(path)
    if data[:4] == b"PAR1":
        _warn_unused(
            path,
            "a Parquet file, whose columns have types",
            decimal=decimal,
            dayfirst=dayfirst,
            latest_year=latest_year,
            missing=marks or None,
            encoding=encoding,
            sep=sep,
            header=header,
            sheet=sheet,
        )
        table = _read_parquet(data, path)
        for name in _text_columns(text, table, path):
            labels = table[name].convert_dtypes().astype(str)
            table[name] = labels.where(table[name].notna())
        return table
    if data[:4] == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as plain xlsx or CSV.")
    if data[:4] == b"PK\x03\x04":
        _warn_unused(path, "a workbook", encoding=encoding, sep=sep)
        grid = excel_grid(data, sheet, path)
    else:
        _warn_unused(path, "a text file", sheet=sheet)
        grid = text_grid(data, encoding, sep, path)
    names, body = split_header(grid, header, path)
    body = body.set_axis(_tidy(names, path), axis=1)
    margins = _margins(body)
    chart = _is_chart(body.columns)
    if not chart:
        for kind in dict.fromkeys(margins.values()):
            lines = [line for line in margins if margins[line] == kind]
            warn(f"{path}, line {listing(lines)}, is {kind}, and was left out.")
        body = body.drop(index=list(margins))
    elif len(body) and re.search(r"(?i)\b(cumulative|kumuliert)", _title(grid, body)):
        warn(
            f"The title of {path} says that the chart is cumulative, but each cell must hold one "
            "period's returns. Take differences along the rows, with .diff(axis=1) on the "
            "columns of returns, and keep each row's first figure."
        )
    if marks:
        body = body.mask(body.map(str).isin(marks), "")
    spelling = Spelling(grid.separator, decimal, dayfirst, latest_year)
    return convert(body, _text_columns(text, body, path), spelling, chart)
