"""A document as a workbook: a sheet for each section, with full numbers and no formulas."""

import math
import re
from collections.abc import Sequence
from numbers import Real
from typing import IO

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import Cell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from skrel._text import printable
from skrel.data._batches import batch_name
from skrel.report._document import Document, Headline, Kind, Table, Text

_FORMATS = {
    "count": "#,##0",
    "expected": "#,##0.0",
    "cost": "#,##0.00",
    "amount": "#,##0.00",
    "ratio": "0.00",
    "share": "0.0%",
    "rate": "0.000",
    "fine": "General",
}
_FIRST_WIDTH, _WIDTH, _WIDEST, _TEXT_COLUMNS = 40, 18, 100, 4
_BOLD, _LARGE = Font(bold=True), Font(bold=True, size=14)
_HEAD, _ALERT = (PatternFill("solid", fgColor=colour) for colour in ("EEF4FA", "FDF1E3"))
_LEFT, _RIGHT = (
    Alignment(horizontal=side, vertical="top", wrap_text=True) for side in ("left", "right")
)
#: A label that follows a column of numbers would touch them.
_INSET = Alignment(horizontal="left", vertical="top", wrap_text=True, indent=2)


def _put_text(cell: Cell, text: str) -> None:
    # Excel reads _x0041_ as the letter A, unless its underscore is written in that way too.
    cell.value = re.sub(r"_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", printable(text))
    # openpyxl takes "=1+1" for a formula and "#N/A" for an error. The prefix keeps a label text
    # even after somebody has edited its cell.
    cell.data_type = "s"
    cell.quotePrefix = text.lstrip().startswith(("=", "+", "-", "@"))


def _put(cell: Cell, value: object, kind: Kind) -> None:
    cell.alignment = _RIGHT if kind != "label" else _LEFT if cell.column == 1 else _INSET
    if isinstance(value, bool):
        _put_text(cell, "Yes" if value else "No")
    elif isinstance(value, pd.Period) and value.freqstr == "M" and value.year >= 1900:
        cell.value, cell.number_format = value.start_time.date(), "mmm yyyy"
    elif isinstance(value, pd.Timestamp) and value.year >= 1900:
        cell.value = value.tz_localize(None).to_pydatetime(warn=False)
        cell.number_format = "yyyy-mm-dd" + " hh:mm" * (value != value.normalize())
    elif kind == "label" or not isinstance(value, Real):
        _put_text(cell, batch_name(value))
    elif math.isinf(value):
        _put_text(cell, "no limit")
    elif not math.isnan(value):
        cell.value, cell.number_format = float(value), _FORMATS[kind]


class _Sheet:
    """Writes downwards."""

    def __init__(self, sheet: Worksheet, tables: Sequence[Table]) -> None:
        self.sheet, self.row = sheet, 1
        size = max([_TEXT_COLUMNS + 1, *(len(table.columns) for table in tables)])
        self.widths = [_FIRST_WIDTH] + [_WIDTH] * (size - 1)
        for table in tables:
            for k, column in enumerate(table.columns):
                longest = max((len(v) for v in column.values if isinstance(v, str)), default=0)
                self.widths[k] = max(self.widths[k], min(longest + 4, _WIDEST))
        for k, width in enumerate(self.widths, 1):
            sheet.column_dimensions[get_column_letter(k)].width = width
        sheet.sheet_view.showGridLines = False
        sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
        sheet.sheet_properties.pageSetUpPr.fitToPage = True

    def heading(self, words: str, font: Font) -> None:
        _put_text(cell := self.sheet.cell(self.row, 1), words)
        cell.font, self.row = font, self.row + 1

    def text(self, text: Text) -> None:
        _put(cell := self.sheet.cell(self.row, 1), text.words, "label")
        if text.alert:
            cell.font, cell.fill = _BOLD, _ALERT
        self.sheet.merge_cells(f"A{self.row}:{get_column_letter(_TEXT_COLUMNS)}{self.row}")
        # A merged cell does not grow with its text.
        lines = math.ceil(1.1 * len(text.words) / sum(self.widths[:_TEXT_COLUMNS]))
        self.sheet.row_dimensions[self.row].height = min(15 * lines + 3, 409)
        self.row += 2

    def line(self, cells: Sequence[tuple[object, Kind]], fill: PatternFill | None = None) -> None:
        for k, (value, kind) in enumerate(cells, 1):
            _put(cell := self.sheet.cell(self.row, k), value, kind)
            if fill is not None:
                cell.font, cell.fill = _BOLD, fill
        self.row += 1

    def table(self, table: Table) -> None:
        if table.title:
            self.heading(table.title, _BOLD)
        self.line([(column.title, column.kind) for column in table.columns], _HEAD)
        for k in range(len(table.columns[0].values)):
            fill = _ALERT if table.marked and table.marked[k] else None
            self.line([(column.values[k], column.kind) for column in table.columns], fill)
        self.row += 1

    def headline(self, headline: Headline) -> None:
        figures: list[tuple[object, Kind]] = [(n, "count") for n in ("Expected", "Low", "High")]
        self.line([("Forecast", "label"), *figures, ("Measured in", "label")], _HEAD)
        for title, mean, lower, upper, money in headline.estimates:
            bound: Kind = "cost" if money else "count"
            centre: Kind = "cost" if money else "expected"
            figures = [(mean, centre), (lower, bound), (upper, bound)]
            self.line([(title, "label"), *figures, ("money" if money else "failures", "label")])
        self.row += 1


def write_workbook(document: Document, file: IO[bytes]) -> None:
    """Write the document as xlsx, without its charts."""
    book = Workbook()
    book.remove(book.active)
    book.properties.creator = "skrel"
    for index, section in enumerate(document.sections):
        tables = [block for block in section.blocks if isinstance(block, Table)]
        sheet = _Sheet(book.create_sheet(section.title), tables)
        sheet.heading(section.title if index else document.title, _LARGE)
        sheet.row += 1
        for block in section.blocks:
            if isinstance(block, Text):
                sheet.text(block)
            elif isinstance(block, Table):
                sheet.table(block)
            elif isinstance(block, Headline):
                sheet.headline(block)
    book.save(file)
