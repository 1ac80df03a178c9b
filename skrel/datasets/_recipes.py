"""Each public table's address, conversion and checksum."""

import io
import re

import pandas as pd

from skrel.datasets._cache import Recipe

_SMRD = "Auburngrads/SMRD/4875f55cedf8a6b16da80532c573700ac5418df8/inst/extdata"
_PYMC = "pymc-devs/pymc-examples/dd4bf346f6709202d137efe0e98ba566f66d4b3f/examples/case_studies"
_RELIFE = "rte-france/relife/b4621ba9cce50be20f45f9eb71b8f5bc06f95b16/data"

#: The sources' words for what is known of a unit.
_CENSORING = {
    "Failed": "exact",
    "Failure": "exact",
    "Left": "left",
    "Interval": "interval",
    "Right": "right",
    "Censored": "right",
    "Suspended": "right",
}


def _smrd(text: str) -> pd.DataFrame:
    # Its columns are lined up by eye, with any number of tabs or spaces.
    return pd.read_csv(io.StringIO(text), sep=r"\s+")


def _bounds(start: pd.Series, end: pd.Series, event: pd.Series) -> pd.DataFrame:
    """Bounds on the age at failure. For an open end, the sources repeat the other one."""
    censoring = event.map(_CENSORING)
    lower, upper = start.mask(censoring == "left", 0), end.mask(censoring == "right")
    return pd.DataFrame({"lower": lower, "upper": upper, "censoring": censoring})


def _counted(rows: pd.DataFrame) -> pd.DataFrame:
    """From three columns: an age, an event and a count."""
    age, event, count = (rows[label] for label in rows.columns)
    return _bounds(age, age, event).assign(count=count)


def _smrd_counts(text: str) -> pd.DataFrame:
    return _counted(_smrd(text))


def _bearing_cage(text: str) -> pd.DataFrame:
    # SMRD has these rows in R's binary format. PyMC's case study has them as a CSV in a string.
    (rows,) = re.findall(r'"""(Hours,Censoring Indicator,Count\n[^"]*)"""', text)
    return _counted(pd.read_csv(io.StringIO(rows)))


def _circuit_packs(text: str) -> pd.DataFrame:
    rows = _smrd(text)
    table = _bounds(rows["HoursL"], rows["HoursU"], rows["Event"])
    table.insert(0, "vendor", rows["Vendor"])
    return table.assign(count=rows["Count"], entry=rows["TruncTime"])


def _heat_exchanger(text: str) -> pd.DataFrame:
    rows = _smrd(text)
    table = _bounds(rows["Lower"], rows["Upper"], rows["Event"])
    table.insert(0, "plant", rows["Plant"])
    return table.assign(count=rows["Count"])


def _shock_absorber(text: str) -> pd.DataFrame:
    rows = _smrd(text)
    # The heading says miles, but the figures are the kilometres of the published table.
    table = _bounds(rows["Miles"], rows["Miles"], rows["Event"])
    table.insert(0, "mode", rows["Mode"])
    return table.assign(count=1)


def _transformers(text: str) -> pd.DataFrame:
    rows = pd.read_csv(io.StringIO(text))
    return rows[["time", "event", "entry"]].rename(columns={"event": "failed"})


RECIPES = {
    "bearing_cage": Recipe(
        "bearing_cage.csv",
        f"{_PYMC}/reliability_and_calibrated_prediction.myst.md",
        _bearing_cage,
        "ffe76584f6da8fabc6d679dc05cc18273b75f291e6b4cff1d86191ca5f731e1d",
    ),
    "circuit_packs": Recipe(
        "circuit_pack_tracking.csv",
        f"{_SMRD}/cirpack6.txt",
        _circuit_packs,
        "30157f9bdea3b18e972f7cc5aa23e8bedfdfa51dc24dc6a9052ad8dfb1a462c3",
    ),
    "device_n": Recipe(
        "device_n.csv",
        f"{_SMRD}/DeviceN.txt",
        _smrd_counts,
        "eacc5a0ff5a6a735f1f06b10642fb45aada09a2a9333180bea7452a1f1eab71c",
    ),
    # Users have load_heat_exchanger. This is the independent copy that the tests hold it to.
    "heat_exchanger": Recipe(
        "heat_exchanger.csv",
        f"{_SMRD}/HeatExchanger.txt",
        _heat_exchanger,
        "6cda9e39f815c6b88d334f6f0c5e070aaa55f38cc87142db99ed9e1a17290065",
    ),
    "lfp1370": Recipe(
        "lfp1370.csv",
        f"{_SMRD}/lfp1370.txt",
        _smrd_counts,
        "55912fce554229b3498a178377fb5d18bc9cd29ccf16e004bf4516ea93b71a1d",
    ),
    "shock_absorber": Recipe(
        "shock_absorber.csv",
        f"{_SMRD}/ShockAbsorber.txt",
        _shock_absorber,
        "832b30875b97c4d24dc926c89cf6542f2a737ccbfb35684fb53af4de0df12d62",
    ),
    "transformers": Recipe(
        "transformers_relife.csv",
        f"{_RELIFE}/power_transformer.csv",
        _transformers,
        "f4a88e4aaf9bc129fedbdfe7e0968f40b10401c2f2e668e0eddbe9a04398a916",
    ),
    "turbine_wheel": Recipe(
        "turbine_wheel.csv",
        f"{_SMRD}/turbine.txt",
        _smrd_counts,
        "e5fcb3176c4b9ae2001e7adeafc2149de2a26af4d2920a15969ab4c89d46c099",
    ),
}
