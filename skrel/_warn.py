"""Warnings that point at the caller's line."""

import inspect
import os
import warnings

from skrel.exceptions import DataWarning


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the first line outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
