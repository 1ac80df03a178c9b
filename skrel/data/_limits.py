"""Sizes past which skrel refuses at once, where it would otherwise exhaust the memory later."""

_LIMITS = {
    "rows": (100_000_000, "Merge identical rows, and give their number in a count column."),
    "groups": (20_000, "Check that the group column is not a serial number, or merge groups."),
    "failure modes": (2_000, "Give the rare ones one label, such as 'other'."),
    "covariate columns": (200, "Merge rare categories, or make that column the group."),
    "forecast rows (horizons x groups)": (2_000_000, "Ask for fewer at a time."),
    "horizons": (20_000, "Ask for fewer at a time."),
    "stored draws (chains x samples x parameters)": (500_000_000, "Lower num_samples."),
    "units in a forecast": (1_000_000_000, "Forecast part of the fleet at a time."),
    "values in a result": (500_000_000, "Ask for fewer rows or times at a time."),
    "log-likelihoods (units x draws)": (
        500_000_000,
        "Pass thin= or log_likelihood=False, or use skrel.model_selection.compare.",
    ),
    "bytes when unpacked": (8 * 2**30, "Split the file, or drop the columns that are not needed."),
}


def limit(what: str) -> int:
    """The largest size allowed."""
    return _LIMITS[what][0]


def check_limit(what: str, size: float) -> None:
    """Raise a ValueError if ``size`` is over the limit for ``what``."""
    most, remedy = _LIMITS[what]
    if size > most:
        raise ValueError(f"{size:,.0f} {what} is over skrel's limit of {most:,}. {remedy}")
