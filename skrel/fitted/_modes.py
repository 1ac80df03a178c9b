"""The fit of competing failure modes: a life for each common one, and shares for the rare."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel._refusals import Refusal, refuse_combination
from skrel._typing import Floats, Ints
from skrel.data._batches import reads_batches
from skrel.data._labels import as_labels, respellings
from skrel.data._modes import BLANK, Modes
from skrel.data._values import listing
from skrel.exceptions import DataWarning
from skrel.fitted._record import Blueprint, Fitted, Record
from skrel.fitted._training import Training
from skrel.fitted._warnings import FitWarning
from skrel.forecast._pool import Pool
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._modes import ModesHazard
from skrel.models._model import Arguments, Model
from skrel.models._sampling import Fit
from skrel.repair._record import Repair

#: A mode has a life of its own from so many failures, or from the fewest if they are such a share.
_ENOUGH = 10
_FEWEST = 3
_TELLING_SHARE = 0.1
#: From so many modes without a life, a population of them can be learnt, and they are pooled.
_MANY_RARE = 8
#: Of over so many modes, by default only the commonest few have a life, since each takes a fit.
_VERY_MANY, _USUAL_LIVES = 200, 8
#: A rare mode need not age as the others do, so its share is uncertain by this, in the logarithm.
_AGEING_DOUBT = 0.5
#: Past this share of failures without a mode, the split between modes is much less sure than shown.
_MANY_BLANK = 0.25


class Part(NamedTuple):
    """One fitted life, and the modes whose failures it was fitted to."""

    estimator: str
    arguments: Arguments
    model: Model
    mode_codes: tuple[int, ...]
    fit: Fit
    repair: Repair | None = None


@dataclass(frozen=True)
class ModesRecord(Record):
    """``training`` counts every failure. ``owner`` and ``share`` are those of ``ModesHazard``."""

    design: Blueprint
    parts: tuple[Part, ...]
    owner: Ints
    share: Floats
    pool: Pool | None = None

    @property
    def mode_pool(self) -> Pool | None:
        return self.pool

    @property
    def blueprint(self) -> Blueprint:
        return self.design

    @cached_property
    def fits(self) -> dict[Hashable, Fitted]:
        """Each part as a fit of its own, by its mode; or by None if it serves several."""
        by_mode = {}
        labels = modes_of(self.training).labels
        for k, (name, arguments, model, codes, fit, repair) in enumerate(self.parts):
            training = self.training.for_modes(arguments, model, codes, k, repair)
            label = labels.tolist()[codes[0]] if len(codes) == 1 else None
            by_mode[label] = Fitted(name, arguments, self.features, training, (), fit)
        return by_mode

    def mode_weights(self) -> Floats:
        owner = self.owner[:, None]
        return ((owner == np.arange(len(self.parts))) | (owner < 0))[..., None] * self.share[
            :, None
        ]

    def life(self, new_groups: Sequence[Hashable] = ()) -> HazardModel:
        # One seed gives the modes the same news, as a lapse in the records or a hard winter would.
        lives = [fit.life(new_groups, self.seed) for fit in self.fits.values()]
        columns = [self.training.reader.columns_of(part.arguments) for part in self.parts]
        return ModesHazard.of(lives, columns, self.owner, self.share)


def modes_of(training: Training) -> Modes:
    """The modes of a table that was read with them."""
    assert training.reader.modes is not None
    return training.reader.modes


def with_modes(training: Training, label: Hashable, named: list[Hashable]) -> Training:
    """Read the column of modes too."""
    frame, table = training.rows.frame, training.rows.table
    if label == training.groups.name:
        raise ValueError(f"{label!r} cannot be both the mode and the group: pass group_col=False.")
    if training.reader.observation.retirement is not None:
        refuse_combination(Refusal.MODES_WITH_HIDDEN_RETIREMENT)
    modes = Modes.learn(frame, label, table, training.rows.group, named)
    reader = replace(training.reader, modes=modes)
    rows = training.rows
    return replace(training, reader=reader, rows=rows._replace(mode=modes.codes(frame)))


def mode_warnings(training: Training) -> list[FitWarning]:
    """Labels that are spelt in two ways, and too many failures without one."""
    labels = modes_of(training).labels
    table = training.rows.table
    assert training.rows.mode is not None
    messages = respellings(labels.name, labels)
    failures = table.count * table.failed
    if (
        blank := failures @ (training.rows.mode[table.row] == BLANK)
    ) > _MANY_BLANK * failures.sum():
        messages.append(
            f"{blank:,.0f} of {failures.sum():,.0f} failures have no {labels.name!r}. They are "
            "shared out like the others of their age, so the total holds, but the intervals by "
            "mode are too narrow. To forecast them apart, label them, as with .fillna('unknown')."
        )
    return [(message, DataWarning) for message in messages]


def _common_modes(modes: Modes, given: Mapping[Hashable, Arguments] | None) -> list[int]:
    """The modes that get a life of their own. ``given`` has the arguments of any that are named."""
    counts = modes.counts
    labels = modes.labels.tolist()
    common = (counts >= _ENOUGH) | (counts >= max(_FEWEST, _TELLING_SHARE * counts.sum()))
    if given is None:
        return list(np.flatnonzero(common))
    if missing := [
        m for m, is_common in zip(labels, common, strict=True) if is_common and m not in given
    ]:
        raise ValueError(
            f"Column {modes.labels.name!r} has the mode {listing(missing)}, for which there is no "
            f"estimator; there are ones for {listing(list(given))}. Add one, or pass a single "
            "estimator for all modes."
        )

    def informed(arguments: Arguments) -> bool:
        return any(v is not None for k, v in arguments.items() if k.endswith("quantile_prior"))

    return [
        k
        for k, m in enumerate(labels)
        if m in given and (counts[k] >= _FEWEST or informed(given[m]))
    ]


def modes_of_lives(
    modes: Modes, given: Mapping[Hashable, Arguments] | None, max_lives: int | None
) -> list[tuple[int, ...]]:
    """The modes that each life is fitted to. Any that share one come last."""
    common = _common_modes(modes, given)
    if max_lives is None and len(modes.labels) > _VERY_MANY:
        max_lives = _USUAL_LIVES
    apart = common
    if given is None and max_lives is not None and len(common) > max_lives:
        apart = sorted(sorted(common, key=lambda k: -modes.counts[k])[: max_lives - 1])
    lives: list[tuple[int, ...]] = [(int(k),) for k in apart]
    others = tuple(k for k in range(len(modes.labels)) if k not in apart)
    has_room = max_lives is None or len(apart) < max_lives
    many = len(others) >= _MANY_RARE and modes.counts[list(others)].sum() >= _ENOUGH
    if not apart or len(apart) < len(common) or (many and has_room and given is None):
        lives.append(others)
    return lives


class Shares(NamedTuple):
    """Each mode's life, draws of its share of that life's hazard, and any pool of modes."""

    owner: Ints
    share: Floats
    pool: Pool | None


def learn_pool(training: Training, modes: Ints, seed: int) -> Pool:
    """The pool of some modes. Those numbered past the table's own have not failed."""
    table, mode = training.rows.table, training.rows.mode
    assert mode is not None
    failures = table.take(table.failed)
    age = (failures.lower + failures.upper) / 2
    return Pool.learn(modes, mode[failures.row], age, failures.count, seed)


def draw_shares(
    training: Training, lives: list[tuple[int, ...]], n_draws: int, seed: int
) -> Shares:
    """A mode without a life of its own has a share of the last life, or else of them all."""
    counts = modes_of(training).counts
    owner = np.full(len(counts), -1)
    for life, codes in enumerate(lives):
        owner[list(codes)] = life
    has_shared_life = len(lives[-1]) > 1
    rare = owner == (len(lives) - 1 if has_shared_life else -1)
    rng = np.random.default_rng([seed, 7])
    draws = rng.gamma(counts[:, None] + 0.5 / max(rare.sum(), 1), size=(len(counts), n_draws))
    pool = None
    if rare.sum() >= _MANY_RARE or (has_shared_life and counts[rare].max() >= _ENOUGH):
        pool = learn_pool(training, np.flatnonzero(rare), seed)
        draws[rare] = draws[rare].sum(axis=0) * pool.past_shares(n_draws)
    if has_shared_life:
        share = draws / draws[rare].sum(axis=0)
    else:
        doubt = rng.lognormal(-(_AGEING_DOUBT**2) / 2, _AGEING_DOUBT, draws.shape)
        share = draws * doubt / np.maximum(draws[~rare].sum(axis=0), 1)
    return Shares(owner, np.where(rare[:, None], share, 1.0), pool)


def shared_arguments(each: Sequence[Arguments]) -> dict[str, object]:
    """The arguments with which one table is read for all the modes."""
    names = [name for name in each[0] if name.endswith("_col")]
    names.append("cost_model")
    for name in *names, "time_unit", "freeze_date", "reporting_delay", "hidden_retirement":
        if len({_plain(arguments[name]) for arguments in each}) > 1:
            raise ValueError(
                f"The modes' estimators read one table, so they must agree on {name}. Give each "
                "the same value."
            )
    covariates = dict.fromkeys(c for of_mode in each for c in as_labels(of_mode.get("covariates")))
    seasonal = next((of_mode["seasonal"] for of_mode in each if of_mode.get("seasonal")), None)
    expiry_rush = any(of_mode["expiry_rush"] for of_mode in each)
    asked = [of_mode["batches"] for of_mode in each if reads_batches(of_mode["batches"])]
    batches = asked[0] if asked else False
    if any(other != batches for other in asked):
        raise ValueError(
            "The modes' estimators read one table, so those that have batches must agree on it. "
            "Give each the same value, or False."
        )
    of_any_mode = {"seasonal": seasonal, "expiry_rush": expiry_rush, "batches": batches}
    return {**each[0], "covariates": list(covariates) or None, **of_any_mode}


def _plain(value: object) -> str:
    """Frozen distributions that are equal are not ``==``, and nor are dates spelt in two ways."""
    if hasattr(value, "dist"):
        return repr((value.dist.name, vars(value)["args"], vars(value)["kwds"]))
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value)
