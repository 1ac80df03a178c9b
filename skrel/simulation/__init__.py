"""Simulated fleets with a known truth, and studies of how well intervals cover."""

from skrel.simulation._coverage import coverage_study
from skrel.simulation._design import Design
from skrel.simulation._drift import simulate_drifting_fleet
from skrel.simulation._fleet import SimulatedFleet, simulate_fleet
from skrel.simulation._warranty import simulate_warranty_fleet

__all__ = [
    "Design",
    "SimulatedFleet",
    "coverage_study",
    "simulate_drifting_fleet",
    "simulate_fleet",
    "simulate_warranty_fleet",
]
