"""Writing a file whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import IO


def check_writable(path: Path) -> None:
    """Refuse a path whose folder is missing, or whose file is read-only."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {path.parent}.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot save to {path}: it is read-only.")


def replace_file(path: Path, write: Callable[[IO[bytes]], None]) -> None:
    """Write beside the file and then rename, so that no reader meets half of one."""
    check_writable(path)
    path, old = path.resolve(), path.stat() if path.exists() else None
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        temporary.touch(0o666 if old is None else 0o600, exist_ok=False)
        with temporary.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        new = temporary.stat()
        if old is not None and (old.st_nlink, old.st_uid, old.st_gid) != (
            1,
            new.st_uid,
            new.st_gid,
        ):
            # A new file would lose the other names or the owner of this one.
            shutil.copyfile(temporary, path)
            return
        if old is not None:
            shutil.copystat(path, temporary)
            os.utime(temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
