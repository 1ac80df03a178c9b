"""What a report says, apart from how it is shown. All text in it is plain, and none is markup."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeAlias

#: How a number is rounded. A "count" is exact, and an "expected" one is a mean. A "cost" is a
#: forecast, and an "amount" is on record. A "label" is never a number.
Kind: TypeAlias = Literal[
    "label", "count", "expected", "cost", "amount", "ratio", "share", "rate", "fine"
]


class Text(NamedTuple):
    """A paragraph. An ``alert`` must not be missed."""

    words: str
    alert: bool = False


class Column(NamedTuple):
    """Numbers, dates or text. A ``detail`` is left off the page, which must fit a phone."""

    title: str
    values: Sequence[object]
    kind: Kind = "label"
    detail: bool = False


class Table(NamedTuple):
    """Columns of one length. The page shows the first ``most`` rows. ``marked`` ones stand out."""

    title: str
    columns: Sequence[Column]
    most: int | None = None
    marked: Sequence[bool] = ()


class Estimate(NamedTuple):
    """A forecast with its range."""

    title: str
    mean: float
    lower: float
    upper: float
    money: bool = False


class Headline(NamedTuple):
    """The figures that the reader came for."""

    estimates: Sequence[Estimate]


class Chart(NamedTuple):
    """A picture as SVG, and what it shows in words."""

    caption: str
    svg: bytes


Block: TypeAlias = Text | Table | Headline | Chart
#: Tells a progress bar of work newly planned and newly done.
Progress: TypeAlias = Callable[[int, int], None]


class Section(NamedTuple):
    """A part of the page, or a sheet. Its ``finding`` is repeated beside the answer."""

    title: str
    blocks: Sequence[Block]
    finding: Text | None = None


class Document(NamedTuple):
    """A whole report."""

    title: str
    subtitle: str
    sections: Sequence[Section]


def counted(number: float, noun: str, plural: str | None = None) -> str:
    """Such as "1 warning" or "1,200 warnings"."""
    return f"{number:,.0f} {noun if number == 1 else plural or noun + 's'}"
