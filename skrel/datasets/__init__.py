"""Data to try skrel on."""

from skrel.datasets._backblaze import read_backblaze
from skrel.datasets._fetch import (
    fetch_bearing_cage,
    fetch_circuit_packs,
    fetch_device_n,
    fetch_lfp1370,
    fetch_shock_absorber,
    fetch_transformers,
    fetch_turbine_wheel,
)
from skrel.datasets._heat_exchanger import load_heat_exchanger

__all__ = [
    "fetch_bearing_cage",
    "fetch_circuit_packs",
    "fetch_device_n",
    "fetch_lfp1370",
    "fetch_shock_absorber",
    "fetch_transformers",
    "fetch_turbine_wheel",
    "load_heat_exchanger",
    "read_backblaze",
]
