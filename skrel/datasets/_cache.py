"""Downloading a public table once, checking it, and keeping it in a folder."""

import hashlib
import http.client
import io
import os
import urllib.error
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

import pandas as pd

from skrel._atomic import replace_file
from skrel._inputs import FilePath

HOST = "https://raw.githubusercontent.com"
TIMEOUT_SECONDS = 30.0
#: Far above any source's size, so that a wrong answer without end cannot fill the memory.
MAX_BYTES = 2**24


@dataclass(frozen=True)
class Recipe:
    """How to rebuild one table from its public source."""

    #: The converted table's name in the folder.
    file: str
    #: ``owner/repository/commit/path`` on GitHub. A commit, unlike a branch, cannot change.
    source: str
    #: From the source's text to the table.
    convert: Callable[[str], pd.DataFrame]
    #: Of the converted file, so that one checksum covers the download, the conversion and the
    #: cache, whatever line endings a browser gives the source.
    sha256: str

    @property
    def address(self) -> str:
        return f"{HOST}/{self.source}"

    def matches(self, content: bytes) -> bool:
        return hashlib.sha256(content).hexdigest() == self.sha256


def data_folder(data_home: FilePath | None) -> Path:
    """The folder that was asked for, else the one in ``SKREL_DATA``, else ``~/skrel_data``."""
    if data_home is None:
        data_home = os.environ.get("SKREL_DATA") or "~/skrel_data"
    return Path(data_home).expanduser().absolute()


def fetch(recipe: Recipe, data_home: FilePath | None, download_if_missing: bool) -> pd.DataFrame:
    """The recipe's table from the cache, else from a source saved by hand, else from the web."""
    path = data_folder(data_home) / recipe.file
    if path.exists():
        content = path.read_bytes()
        if not recipe.matches(content):
            # It may hold someone's edits, so it is not replaced unasked.
            raise OSError(
                f"{path} is damaged or was edited: its SHA-256 should be {recipe.sha256}. "
                f"Delete or move it, and it will be rebuilt from {recipe.address}."
            )
    else:
        content = _rebuild(recipe, path.parent, download_if_missing)
        _store(path, content)
    return pd.read_csv(io.BytesIO(content))


def _rebuild(recipe: Recipe, folder: Path, download_if_missing: bool) -> bytes:
    by_hand = folder / PurePosixPath(recipe.source).name
    if by_hand.exists():
        remedy = f"Delete it, or replace it with the file at {recipe.address}."
        return _converted(recipe, by_hand.read_bytes(), str(by_hand), remedy)
    if not download_if_missing:
        raise FileNotFoundError(
            f"There is no {recipe.file} in {folder}. Pass download_if_missing=True, or download "
            f"{recipe.address} yourself and save it as {by_hand}."
        )
    remedy = f"Try again, or download it yourself and save it as {by_hand}."
    source = _download(recipe.address, remedy)
    remedy = f"It may have been cut short, or a proxy may have answered in its place. {remedy}"
    return _converted(recipe, source, recipe.address, remedy)


def _download(address: str, remedy: str) -> bytes:
    try:
        with urllib.request.urlopen(address, timeout=TIMEOUT_SECONDS) as response:
            return response.read(MAX_BYTES)
    except (OSError, http.client.HTTPException) as error:
        if isinstance(error, urllib.error.HTTPError):
            error.close()  # It holds the connection open.
        raise OSError(f"Could not download {address}: {error}. {remedy}") from error


def _converted(recipe: Recipe, source: bytes, origin: str, remedy: str) -> bytes:
    """The table as CSV, spelled alike on every platform and by every version of pandas."""
    try:
        table = recipe.convert(source.decode("utf-8-sig").replace("\r\n", "\n"))
    except (LookupError, TypeError, ValueError) as error:
        raise OSError(f"{origin} is not laid out as {recipe.file}'s source is. {remedy}") from error
    content = table.to_csv(index=False, float_format="%.10g", lineterminator="\n").encode()
    if not recipe.matches(content):
        raise OSError(
            f"{origin} does not give the expected table: the SHA-256 of {recipe.file} should be "
            f"{recipe.sha256}. {remedy}"
        )
    return content


def _store(path: Path, content: bytes) -> None:
    def write(file: IO[bytes]) -> None:
        file.write(content)

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, write)
    except OSError as error:
        raise OSError(
            f"Could not write {path}: {error}. Name a folder that you can write to, with "
            "data_home or SKREL_DATA."
        ) from error
