"""Transformers that prepare a table for the estimators."""

from skrel.preprocessing._clusters import SeasonalClusterer
from skrel.preprocessing._dates import DatesToAges

__all__ = ["DatesToAges", "SeasonalClusterer"]
