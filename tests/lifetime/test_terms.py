"""A new term needs only its cells and its multiplier."""

from dataclasses import dataclass

import numpy as np
import pytest

from skrel.lifetime._baselines import SingleMode
from skrel.lifetime._exposure import cut_at_ages
from skrel.lifetime._families import Weibull
from skrel.lifetime._hazard_model import BaselineHazard
from skrel.lifetime._paths import Paths, Pieces
from skrel.lifetime._terms import Places, TermHazard

SHAPES, FACTORS, RUSH_FROM = np.array([0.5, 2.0]), np.array([3.0, 5.0]), np.array([4.0])


@dataclass(frozen=True)
class Rush(TermHazard):
    """From some age on, the hazard is multiplied by a factor that depends on the draw."""

    def cut(self, paths, ages):
        owner, band, lower, upper = cut_at_ages(
            ages[:, :-1].ravel(), ages[:, 1:].ravel(), RUSH_FROM
        )
        return Pieces(owner, 0 * owner, lower, upper), band

    def locate(self, paths, age):
        unit = np.arange(len(age))
        return Places(unit, 0 * unit, np.searchsorted(RUSH_FROM, age))

    def multiplier(self, paths, places, draw):
        if draw is not None:
            return lambda _: (FACTORS[draw] ** places.cell)[:, None]
        return lambda draws: FACTORS[draws] ** places.cell[:, None]


def test_terms_nest_and_match_the_closed_form():
    tables = np.zeros((1, 2)), SHAPES[None], -np.log(SHAPES)[None]
    weibull = BaselineHazard(tables, SingleMode(Weibull(), 0.05))
    life = Rush(tables, Rush(tables, weibull))
    unit, ages = Paths(np.zeros(1, dtype=int)), np.array([[0.0, 1.0, 9.0]])
    across = 4**SHAPES - 1 + FACTORS**2 * (9**SHAPES - 4**SHAPES)
    assert life.hazards(unit, ages)(slice(None))[0] == pytest.approx(np.array([[1, 1], across]))
    rate = np.exp(life.log_failure(unit, np.array([9.0]), np.array([9.0]))(slice(None)))
    assert rate[0] == pytest.approx(FACTORS**2 * SHAPES * 9 ** (SHAPES - 1))
    second_draw = Paths(life.pair(unit.group, np.array([1])))
    assert life.paired().hazards(second_draw, ages)(slice(None))[0, 1] == pytest.approx(across[1])
