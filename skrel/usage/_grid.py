"""The bands of age and the bins of log rate on which rates of use are worked out."""

from typing import NamedTuple

import numpy as np

from skrel._typing import Floats, Ints

#: The bins reach this many deviations each way, and a rate beyond counts as in the last.
_REACH = 5.0
N_BINS = 64
BIN_WIDTH = 2 * _REACH / N_BINS
#: The middles of the bins of z, the standardized log rate.
Z = BIN_WIDTH * (np.arange(N_BINS) + 0.5) - _REACH

#: The ends of the bands over the oldest age. They lengthen, and reach 30 times that age.
_EDGES = 0.3 * np.expm1(np.append(0, np.repeat([0.05, 0.1], [44, 24]).cumsum()))
#: Where in a band cover is looked at.
_NODES = (np.arange(8) + 0.5) / 8


class Grid(NamedTuple):
    """z = (log rate - ``centre``) / ``scale``. The last band's values hold for ever."""

    centre: float
    scale: float
    oldest: float
    n_bands: int = len(_EDGES) - 1

    @property
    def edges(self) -> Floats:
        """The ages that bound the bands."""
        return self.oldest * _EDGES[: self.n_bands + 1]

    @property
    def middles(self) -> Floats:
        """The middle of each band, over the oldest age."""
        return (_EDGES[: self.n_bands] + _EDGES[1 : self.n_bands + 1]) / 2

    def up_to(self, age: float) -> "Grid":
        """Only the bands that units of this age have reached."""
        return self._replace(n_bands=int(self.band_of(np.array(age))) + 1)

    def band_of(self, age: Floats) -> Ints:
        """The band that holds each age, or ends at it."""
        return np.searchsorted(self.edges[1:-1], age)

    def weibull_steps(self, shape: Floats) -> Floats:
        """The rise of (age / oldest)^shape in each band, shaped (shape, band)."""
        return np.diff(_EDGES[: self.n_bands + 1] ** shape[:, None])

    def standardized(self, rate: Floats) -> Floats:
        """z for each rate."""
        return (np.log(rate) - self.centre) / self.scale

    def rate_at(self, z: Floats) -> Floats:
        """The rate for each z."""
        return np.exp(self.centre + self.scale * z)

    def bin_of(self, rate: Floats) -> Ints:
        """The bin of each rate."""
        place = (self.standardized(rate) + _REACH) / BIN_WIDTH
        return np.clip(place, 0, N_BINS - 1).astype(np.int64)

    def share_below(self, rate: Floats) -> Floats:
        """The share of each bin that lies below each rate, shaped (..., bin)."""
        return np.clip((self.standardized(rate)[..., None] - Z) / BIN_WIDTH + 0.5, 0.0, 1.0)

    def cover(self, limit: float) -> Floats:
        """The share of each (band, bin) in which rate * age is under a usage limit."""
        ages = self.edges[:-1, None] + np.diff(self.edges)[:, None] * _NODES
        return np.asarray(self.share_below(limit / ages).mean(axis=1))
