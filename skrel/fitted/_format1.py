"""Format 1, of skrel 0.1.0: the table and the arguments, from which the rest is worked out anew."""

import datetime

import pandas as pd

from skrel.drift import _stored as drift
from skrel.fitted._record import Fitted
from skrel.fitted._stored import restore_fit
from skrel.fitted._training import Training
from skrel.io._schema import Stored
from skrel.models._stored import MODELS


def read_record(content: Stored, saved: datetime.datetime) -> Fitted:
    """The record of a file that was written at the time ``saved``."""
    name = content["estimator"]
    arguments = content["arguments"]
    if str(arguments["freeze_date"]).strip() in ("today", "now"):
        arguments["freeze_date"] = pd.Timestamp(saved)
    fit = {
        "posterior": content["posterior"],
        "sampling": content["sampling"] | content["mixing"],
        "drift": content["drift"] and drift.from_format_1(content["drift"]),
    }
    return Fitted(
        estimator=name,
        arguments=arguments,
        features=tuple(content["features"]),
        training=Training.read(content["table"], MODELS[name], arguments, literal=True),
        named_warnings=(),
        fit=restore_fit(fit),
    )
