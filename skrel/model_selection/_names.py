"""Names that tell fitted models apart."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from scipy.stats.distributions import rv_frozen

from skrel.fitted._display import title
from skrel.fitted._record import Blueprint, Record

#: These do not change the model, and an unseeded fit has a seed of its own.
_INCIDENTAL = {"random_state", "n_jobs", "progress"}


def _spelt(value: object, shown: Collection[str] = ()) -> str:
    """A value as it would be typed. An estimator has only the arguments that are ``shown``."""
    if isinstance(value, Blueprint):
        inner = value.arguments.get("estimator")
        parts = [] if inner is None else [_spelt(inner, shown)]
        parts += [f"{name}={_spelt(v)}" for name, v in value.arguments.items() if name in shown]
        return f"{value.name}({', '.join(parts)})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_spelt(v, shown)}" for key, v in value.items()) + "}"
    if isinstance(value, rv_frozen):
        parts = [*map(str, value.args), *(f"{name}={v}" for name, v in value.kwds.items())]
        return f"{value.dist.name}({', '.join(parts)})"
    return repr(value)


def _arguments(estimator: object) -> Iterator[tuple[str, str]]:
    """The name and value of each argument, of an estimator and of any that it wraps."""
    if isinstance(estimator, Mapping):
        for each in estimator.values():
            yield from _arguments(each)
    elif isinstance(estimator, Blueprint):
        for name, value in estimator.arguments.items():
            yield from _arguments(value) if name == "estimator" else [(name, _spelt(value))]


def _by_arguments(records: Sequence[Record]) -> list[str]:
    values: dict[str, set[str]] = {}
    for record in records:
        for name, value in _arguments(record.blueprint):
            values.setdefault(name, set()).add(value)
    differing = {name for name, spelt in values.items() if len(spelt) > 1}
    shown = differing - _INCIDENTAL
    if len({_spelt(record.blueprint, shown) for record in records}) < len(records):
        shown |= differing & {"random_state"}
    return [
        (f"{record.assembler.name}: " if record.assembler else "") + _spelt(record.blueprint, shown)
        for record in records
    ]


def model_names(records: Sequence[Record]) -> list[str]:
    """Each model's title. Those that share one are named by the arguments in which they differ."""
    titles = [title(record) for record in records]
    names = list(titles)
    for shared in {each for each in titles if titles.count(each) > 1}:
        places = [k for k, each in enumerate(titles) if each == shared]
        for k, name in zip(places, _by_arguments([records[k] for k in places]), strict=True):
            names[k] = name
    return [name if names.count(name) == 1 else f"{name} {k}" for k, name in enumerate(names, 1)]
