"""A file of JSON and plain arrays, from which nothing can run. docs/pipelines.md has the format."""

import datetime
import decimal
import io
import json
import lzma
import math
import re
import tokenize
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, NamedTuple, cast

import numpy as np
import pandas as pd

from skrel._atomic import replace_file
from skrel._inputs import FilePath
from skrel.data._limits import check_limit, limit
from skrel.io._schema import Decoded, Stored

VERSION = 3
_FORMAT = "skrel model"
_HEADER = "model.json"
#: The entries of a table's ``attrs`` that are kept: those that ``skrel.io`` leaves.
_ATTRS = "claims", "sales", "dummy_readings", "readings", "freeze_date", "time_unit"
#: Sets a tag apart from the key of an ordinary object. Before format 3, every key was a tag.
_TAG = "$"
#: A user's label is cut to this length in the name of an array, to suit any file system.
_LONGEST_LABEL = 60

#: Tags for what JSON lacks: the Python type, how to write it, and how to read it.
Codec = tuple[Decoded, Callable[..., object], Callable[..., object]]
_CODECS: dict[str, Codec] = {
    "tuple": (tuple, list, tuple),
    "dict": (dict, lambda d: [list(item) for item in d.items()], dict),
    "float": (float, repr, float),
    "timestamp": (
        datetime.datetime | np.datetime64,
        lambda v: cast(pd.Timestamp, pd.Timestamp(v)).isoformat(),
        pd.Timestamp,
    ),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "timedelta": (
        datetime.timedelta | np.timedelta64,
        lambda v: cast(pd.Timedelta, pd.Timedelta(v)).isoformat(),
        pd.Timedelta,
    ),
    "period": (pd.Period, lambda v: [str(v), v.freqstr], lambda v: pd.Period(*v)),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], lambda v: pd.Interval(*v)),
    "repeated": ((), list, lambda v: _repeated(*v)),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
}


def _repeated(value: np.ndarray, times: int) -> np.ndarray:
    # It takes no room until it is used, so the size of the file does not bound it.
    check_limit("values in a result", times)
    return np.broadcast_to(value, times)


def _write_column(column: pd.Series) -> Stored:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"values": column.to_numpy()}
    if isinstance(dtype, pd.CategoricalDtype):
        # A category that no row has may name a row that was filtered out.
        column = column.cat.remove_unused_categories()
        categories = _write_column(column.cat.categories.to_series())
        return {
            "codes": column.cat.codes.to_numpy(),
            "categories": categories,
            "ordered": dtype.ordered,
        }
    try:
        codes, distinct = pd.factorize(column)
        values = distinct.tolist()
        _Writer({}).encode(values)
    except TypeError as error:
        raise TypeError(
            f"Column {column.name!r} cannot be saved ({error}). Drop it, and refit."
        ) from None
    return {"codes": codes, "distinct": values, "dtype": str(dtype)}


def _read_column(stored: Stored) -> pd.Series:
    if "values" in stored:
        return pd.Series(stored["values"])
    if "categories" in stored:
        categories = pd.Index(_read_column(stored["categories"]))
        return pd.Series(pd.Categorical.from_codes(stored["codes"], categories, stored["ordered"]))
    column = (
        pd.Series([*stored["distinct"], np.nan], dtype=object)
        .iloc[stored["codes"]]
        .reset_index(drop=True)
    )
    if stored["dtype"] == "str":
        return column.infer_objects()  # pandas 2 has no such dtype, and would spell out NaN.
    try:
        return column.astype(stored["dtype"])
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return column  # A dtype that this installation lacks; the values are all there.


def _write_frame(frame: pd.DataFrame) -> Stored:
    levels = [frame.index.get_level_values(k).to_series() for k in range(frame.index.nlevels)]
    return {
        "index": [[level.name, _write_column(level)] for level in levels],
        "columns": {label: _write_column(column) for label, column in frame.items()},
        **{name: frame.attrs.get(name) for name in _ATTRS},
    }


def _read_frame(stored: Stored) -> pd.DataFrame:
    columns = dict(stored["columns"])  # Formats 1 and 2 have a list of pairs.
    frame = pd.DataFrame({label: _read_column(column) for label, column in columns.items()})
    frame.attrs = {name: stored[name] for name in _ATTRS if stored.get(name) is not None}
    levels = [pd.Index(_read_column(level), name=name) for name, level in stored["index"]]
    return frame.set_axis(levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels))


_CODECS["frame"] = pd.DataFrame, _write_frame, _read_frame
_CODECS["index"] = (
    pd.Index,
    lambda index: [index.name, _write_column(index.to_series())],
    lambda v: pd.Index(_read_column(v[1]), name=v[0], tupleize_cols=False),
)


def _is_plain_key(key: object) -> bool:
    return isinstance(key, str) and not key.startswith(_TAG)


class _Writer:
    """Turns values into JSON, and sets each array aside under the keys that lead to it."""

    def __init__(self, codecs: dict[str, Codec]) -> None:
        self.codecs = codecs | _CODECS
        self.arrays: dict[str, np.ndarray] = {}

    def _set_aside(self, array: np.ndarray, keys: tuple[object, ...]) -> str:
        stem = "/".join(re.sub(r"[^A-Za-z0-9]", "_", str(k))[:_LONGEST_LABEL] or "_" for k in keys)
        name = f"{stem}.npy"
        if name in self.arrays:
            name = f"{stem}-{len(self.arrays)}.npy"
        self.arrays[name] = array
        return name

    def encode(self, value: object, keys: tuple[object, ...] = ()) -> object:
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        if value is None or isinstance(value, str | int):
            return value
        if isinstance(value, float) and np.isfinite(value):
            return value
        if isinstance(value, np.ndarray) and value.dtype.kind != "O":
            if value.strides == (0,) and len(value) > 1:
                return {_TAG + "repeated": [self.encode(np.array(value[:1]), keys), len(value)]}
            return {_TAG + "array": self._set_aside(value, keys)}
        if isinstance(value, list | np.ndarray | pd.Series):
            return [self.encode(item, (*keys, index)) for index, item in enumerate(value)]
        if isinstance(value, dict) and all(map(_is_plain_key, value)):
            return {key: self.encode(item, (*keys, key)) for key, item in value.items()}
        for tag, (kind, write, _) in self.codecs.items():
            if isinstance(value, kind):
                return {_TAG + tag: self.encode(write(value), keys)}
        raise TypeError(f"a {type(value).__name__} is not plain data")


def write_archive(
    path: FilePath, content: Stored, codecs: dict[str, Codec], written_by: str
) -> None:
    """Write the content, keeping the permissions and the links of any file that is there."""
    writer = _Writer(codecs)
    header = {"format": _FORMAT, "version": VERSION, "written_by": written_by}
    text = json.dumps(header | {"content": writer.encode(content)}, allow_nan=False)
    array_bytes = sum(array.nbytes for array in writer.arrays.values())
    check_limit("bytes when unpacked", len(text) + array_bytes)

    def write(file: IO[bytes]) -> None:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(_HEADER, text)
            for name, array in writer.arrays.items():
                with archive.open(name, "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)

    replace_file(Path(path), write)


def damaged(path: FilePath) -> ValueError:
    """The error for a file that began as a model."""
    return ValueError(f"{path} is truncated or damaged. Copy it again, or save the model again.")


#: What damage can raise. MemoryError is not among them: that is no fault of the file's.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    RuntimeError,
    LookupError,
    TypeError,
    ValueError,
    ArithmeticError,
    AttributeError,
    AssertionError,
    SyntaxError,
    tokenize.TokenError,
)


class Archive(NamedTuple):
    """What a file holds, in which version of the format, and when it was written."""

    version: int
    content: Stored
    saved: datetime.datetime


def read_archive(path: FilePath, codecs: dict[str, Codec]) -> Archive:
    """Read a file of any format so far, or say what is wrong with it."""
    check_limit("bytes when unpacked", Path(path).stat().st_size)
    data = Path(path).read_bytes() if Path(path).stat().st_size else b"PK"
    foreign = ValueError(f"{path} is not a skrel model: it was not written by save().")
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        size = sum(info.file_size for info in archive.infolist())
        mine = _HEADER in archive.namelist() or _HEADER.encode() in data[:100]
        text = archive.read(_HEADER) if mine and size <= limit("bytes when unpacked") else b""
    except DAMAGE as error:
        raise (damaged(path) if data[:2] == b"PK" else foreign) from error
    check_limit("bytes when unpacked", size)
    try:
        header = json.loads(text)
    except (ValueError, RecursionError):
        raise foreign from None
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise foreign
    if header.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {header.get('version')}, from skrel "
            f"{header.get('written_by')}; this one reads up to {VERSION}. Upgrade skrel."
        )
    try:
        saved = datetime.datetime(*archive.getinfo(_HEADER).date_time)
        reader = _Reader(archive, codecs | _CODECS, header["version"])
        return Archive(header["version"], reader.decode(header["content"]), saved)
    except DAMAGE as error:
        raise damaged(path) from error


def _read_array(data: bytes) -> np.ndarray:
    file = io.BytesIO(data)
    npy = np.lib.format
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    if math.prod(shape) * dtype.itemsize > len(data):
        raise ValueError("An array is shorter than it says.")
    return np.load(io.BytesIO(data), allow_pickle=False)


class _Reader(NamedTuple):
    """The inverse of :class:`_Writer`. Formats 1 and 2 have bare tags and numbered arrays."""

    archive: zipfile.ZipFile
    codecs: dict[str, Codec]
    version: int

    def decode(self, value: object) -> Decoded:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        if self.version >= 3 and all(map(_is_plain_key, value)):
            return {key: self.decode(item) for key, item in value.items()}
        ((key, inner),) = value.items()
        tag = key.removeprefix(_TAG)
        if tag == "array":
            return _read_array(self.archive.read(inner if self.version >= 3 else f"{inner}.npy"))
        _, _, read = self.codecs[tag]
        return read(self.decode(inner))
