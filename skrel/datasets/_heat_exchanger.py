"""The heat exchanger tubes of the paper's section 5.1."""

import numpy as np
import pandas as pd

_TUBES = 100
#: The cracks found at each yearly inspection (Meeker and Escobar 1998).
_CRACKS = {"Plant1": (1, 2, 2), "Plant2": (2, 3), "Plant3": (1,)}


def load_heat_exchanger() -> pd.DataFrame:
    """Cracked tubes in three plants' heat exchangers: 100 tubes a plant, inspected yearly.

    The counts are from Meeker and Escobar (1998), *Statistical Methods for Reliability Data*.

    Returns
    -------
    pandas.DataFrame
        ``plant``, the ages ``lower`` and ``upper`` in years (``upper`` is empty for the tubes
        still sound), and ``count``.

    Examples
    --------
    >>> from skrel.datasets import load_heat_exchanger
    >>> load_heat_exchanger().head(4)
        plant  lower  upper  count
    0  Plant1    0.0    1.0      1
    1  Plant1    1.0    2.0      2
    2  Plant1    2.0    3.0      2
    3  Plant1    3.0    NaN     95
    """
    rows = []
    for plant, cracks in _CRACKS.items():
        rows += [(plant, float(year), year + 1.0, count) for year, count in enumerate(cracks)]
        rows.append((plant, float(len(cracks)), np.nan, _TUBES - sum(cracks)))
    return pd.DataFrame(rows, columns=["plant", "lower", "upper", "count"])
