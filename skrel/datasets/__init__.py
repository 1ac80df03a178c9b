"""Data to try skrel on."""

from skrel.datasets._backblaze import read_backblaze
from skrel.datasets._heat_exchanger import load_heat_exchanger

__all__ = ["load_heat_exchanger", "read_backblaze"]
