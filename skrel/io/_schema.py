"""The parts of a saved model as plain data, whose keys outlast the fields that hold them."""

from collections.abc import Mapping
from typing import Any, TypeAlias

#: What JSON gives is of no known type until it has been restored.
Decoded: TypeAlias = Any
#: A part of a saved model: plain values and arrays, by their keys in the format.
Stored: TypeAlias = dict[str, Decoded]


def by_key(record: object, schema: Mapping[str, str]) -> Stored:
    """A record's fields under the format's keys. ``schema`` maps each key to its field."""
    return {key: getattr(record, field) for key, field in schema.items()}


def by_field(stored: Stored, schema: Mapping[str, str]) -> Stored:
    """The inverse of :func:`by_key`, as keyword arguments for the record's class."""
    return {field: stored[key] for key, field in schema.items()}
