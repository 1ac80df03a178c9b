"""Public field data, downloaded when first asked for."""

import pandas as pd

from skrel._inputs import FilePath
from skrel.datasets._cache import fetch
from skrel.datasets._recipes import RECIPES


def fetch_bearing_cage(
    *, data_home: FilePath | None = None, download_if_missing: bool = True
) -> pd.DataFrame:
    """Bearing cages of 1,703 aircraft engines, of which 6 failed (Abernethy et al. 1983).

    Parameters
    ----------
    data_home : str or path, optional
        The folder that keeps the table. By default it is the one that the environment variable
        ``SKREL_DATA`` names, or else ``~/skrel_data``.
    download_if_missing : bool, default True
        If False, the network is never used.

    Returns
    -------
    pandas.DataFrame
        The ages ``lower`` and ``upper`` in hours (``upper`` is empty for survivors),
        ``censoring`` (the kind of row, in a word) and ``count``.

    Raises
    ------
    OSError
        If the download fails, the table's checksum is wrong, or the folder cannot be written.
    FileNotFoundError
        If the table is not in the folder and ``download_if_missing`` is False.

    Examples
    --------
    >>> from skrel.datasets import fetch_bearing_cage
    >>> fetch_bearing_cage().head(3)  # doctest: +SKIP
       lower  upper censoring  count
    0     50    NaN     right    288
    1    150    NaN     right    148
    2    230  230.0     exact      1
    """
    return fetch(RECIPES["bearing_cage"], data_home, download_if_missing)


def fetch_circuit_packs(
    *, data_home: FilePath | None = None, download_if_missing: bool = True
) -> pd.DataFrame:
    """9,986 circuit packs from two vendors, of which 165 failed (Meeker and Escobar 1998).

    The arguments and errors are those of ``fetch_bearing_cage``.

    Returns
    -------
    pandas.DataFrame
        ``vendor``, the ages ``lower`` and ``upper`` in hours, ``censoring``, ``count`` and
        ``entry``. The second vendor's packs enter after 1,000 hours of burn-in.
    """
    return fetch(RECIPES["circuit_packs"], data_home, download_if_missing)


def fetch_device_n(
    *, data_home: FilePath | None = None, download_if_missing: bool = True
) -> pd.DataFrame:
    """526,298 devices in 12 monthly cohorts, of which 7,586 failed. They may be synthetic.

    The arguments and errors are those of ``fetch_bearing_cage``.

    Returns
    -------
    pandas.DataFrame
        The ages ``lower`` and ``upper`` in months, ``censoring`` and ``count``.
    """
    return fetch(RECIPES["device_n"], data_home, download_if_missing)


def fetch_lfp1370(
    *, data_home: FilePath | None = None, download_if_missing: bool = True
) -> pd.DataFrame:
    """A limited failure population: 28 of 4,156 units failed in 1,370 hours (Meeker 1987).

    The arguments and errors are those of ``fetch_bearing_cage``.

    Returns
    -------
    pandas.DataFrame
        The ages ``lower`` and ``upper`` in hours, ``censoring`` and ``count``.
    """
    return fetch(RECIPES["lfp1370"], data_home, download_if_missing)


def fetch_shock_absorber(
    *, data_home: FilePath | None = None, download_if_missing: bool = True
) -> pd.DataFrame:
    """38 shock absorbers, of which 11 failed in one of two modes (O'Connor 1985).

    The arguments and errors are those of ``fetch_bearing_cage``.

    Returns
    -------
    pandas.DataFrame
        ``mode`` (``"Censored"`` for survivors), the distances ``lower`` and ``upper`` in
        kilometres, ``censoring`` and ``count``.
    """
    return fetch(RECIPES["shock_absorber"], data_home, download_if_missing)


def fetch_transformers(
    *, data_home: FilePath | None = None, download_if_missing: bool = True
) -> pd.DataFrame:
    """1,650 power transformers, of which 318 failed, most of them entering late (RTE's relife).

    The arguments and errors are those of ``fetch_bearing_cage``.

    Returns
    -------
    pandas.DataFrame
        The age ``time``, ``failed``, and the age at ``entry``. Fit them with
        ``duration_col="time", event_col="failed"``.
    """
    return fetch(RECIPES["transformers"], data_home, download_if_missing)


def fetch_turbine_wheel(
    *, data_home: FilePath | None = None, download_if_missing: bool = True
) -> pd.DataFrame:
    """432 turbine wheels, each inspected once, of which 106 had cracked (Nelson 1982).

    The arguments and errors are those of ``fetch_bearing_cage``.

    Returns
    -------
    pandas.DataFrame
        The ages ``lower`` and ``upper`` in hundreds of hours, ``censoring`` and ``count``.
    """
    return fetch(RECIPES["turbine_wheel"], data_home, download_if_missing)
