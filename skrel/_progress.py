"""The progress of a job: a log of its stages, and a bar where somebody is watching."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


class Progress:
    """Call it with the work newly planned and newly done."""

    def __init__(self, label: str, bar: "tqdm | None") -> None:
        self._label = label
        self._bar = bar
        self._began = time.perf_counter()

    def __call__(self, planned: int, done: int) -> None:
        if self._bar is not None:
            with self._bar.get_lock():
                self._bar.total += planned
                self._bar.update(done)

    def stage(self, name: str) -> None:
        """Say what happens from now on, in the log and beside the bar."""
        seconds = time.perf_counter() - self._began
        logging.getLogger("skrel").info("%s, %.1f s: %s", self._label, seconds, name)
        if self._bar is not None:
            self._bar.set_postfix_str(name, refresh=False)


@contextmanager
def progress_bar(progress: bool | str, label: str) -> Iterator[Progress]:
    """Follow a job to its end. Its stages are logged whether or not there is a bar.

    With "auto", the bar appears after a few seconds, and only in a terminal or a notebook.
    """
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    bar = None
    if watched if progress == "auto" else progress:
        from tqdm import tqdm

        bar = tqdm(total=0, desc=label, delay=3 * (progress == "auto"), leave=False)
    job = Progress(label, bar)
    try:
        yield job
    except BaseException as error:
        job.stage(f"stopped by {type(error).__name__}")
        raise
    else:
        job.stage("done")
    finally:
        if bar is not None:
            bar.close()
