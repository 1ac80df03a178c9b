"""A fitted model in a few lines, as text and as HTML."""

from collections.abc import Hashable
from html import escape

import numpy as np
import pandas as pd

from skrel.data._dates import date_of
from skrel.data._namesakes import used_columns
from skrel.data._values import listing
from skrel.drift._record import Drift
from skrel.fitted._costs import cost_findings
from skrel.fitted._life import parameters_of_life
from skrel.fitted._new_units import BOUNDS, new_units, reference_values
from skrel.fitted._record import Fitted, Record
from skrel.fitted._signals import signal_findings

#: The most lines of shape, scale and mean life, among all the groups and modes.
_MOST_LIVES = 5


def _modes(record: Record) -> dict[str, str]:
    table = record.training.rows.table
    modes = record.training.reader.modes
    codes = record.training.mode_codes
    if modes is None:
        return {}
    labels = modes.labels.tolist()
    if codes:
        return {"Failure mode": f"{listing([labels[k] for k in codes])}; the others censor a unit"}
    fitted = [
        f"{mode} ({modes.counts[labels.index(mode)]:,.0f}, {title(fit)})"
        for mode, fit in record.fits.items()
        if mode is not None
    ]
    rare = [
        f"{m} ({n:,.0f})" for m, n in zip(labels, modes.counts, strict=True) if m not in record.fits
    ]
    blank = table.count[table.failed].sum() - modes.counts.sum()
    pooled = ""
    if (pool := record.mode_pool) is not None:
        counts = modes.counts[pool.modes]
        pooled = f"{len(counts):,}, with {counts.sum():,.0f} failures"
        pooled += f"; {(counts == 0).sum():,} have not yet failed" * (not counts.all())
        rare = []
    lines = {
        "Modes": ", ".join(fitted),
        "Pooled modes": pooled,
        "Rare modes": ", ".join(rare) + " age as all failures do" * bool(rare),
        "No mode": f"{blank:,.0f} failures, shared out by age" * bool(blank),
    }
    return {key: text for key, text in lines.items() if text}


def _of_life(record: Record, preposition: str, mode: Hashable) -> str:
    if mode is not None:
        return f" {preposition} {mode}"
    return f" {preposition} the pooled modes" * (len(record.fits) > 1)


def _repairs(record: Record) -> dict[str, str]:
    lines = {}
    for mode, part in record.fits.items():
        if (repair := part.training.repair) is not None:
            text = "as good as new" if repair.renews else "as bad as old"
            if repair.choice == "auto":
                text += (
                    ", by default"
                    if np.isnan(repair.gain)
                    else f" (renewal gains {repair.gain:+.0f} in log-likelihood)"
                )
            if repair.frail:
                text += f"; frailty variance {np.median(part.fit.posterior['frailty']):.2g}"
            if (raised := repair.follow_ups) is not None:
                text += f"; {raised.probability:.0%} of failures bring another"
                wait = raised.wait(np.zeros(1), -np.log1p(-np.full(1, raised.probability / 2)))[0]
                unit = f" {record.time_unit}s" if record.time_unit else ""
                text += f", half of them within {wait:.2g}{unit}"
            lines["Repair" + _of_life(record, "of", mode)] = text
    return lines


def unseen_rush(record: Record) -> str:
    """If a rush was asked for and could not show yet, a sentence that says so."""
    rows = record.training.rows
    if not record.training.reader.expires or any(f.fit.ends.rush for f in record.fits.values()):
        return ""
    if (rows.table.exit >= rows.schedule.age_limit[rows.table.row] * (1 - 1e-9)).any():
        return ""
    return "No unit has reached the end of its cover, so nothing is allowed for more claims there."


def _findings(record: Record) -> dict[str, str]:
    """What the claims do beyond their curve of age, a line for each life that does anything."""
    lines = {}
    for mode, part in record.fits.items():
        if of_signals := signal_findings(part.training):
            lines["Signals" + _of_life(record, "in", mode)] = of_signals
        findings = part.fit.ends.findings(record.clock.unit_days)
        if isinstance(part.fit.drift, Drift):
            findings += part.fit.drift.findings()
        if findings:
            lines["Found" + _of_life(record, "in", mode)] = "; ".join(findings)
    if findings := cost_findings(record):
        lines["Costs"] = "; ".join(findings)
    if unseen := unseen_rush(record):
        lines["Not yet seen"] = unseen
    return lines


def _sampling(record: Record) -> dict[str, str]:
    fits = [part.fit for part in record.fits.values()]
    chains, draws = next(iter(fits[0].posterior.values())).shape[:2]
    lines = {
        "Draws": f"{chains} chains of {draws:,}",
        "Converged": f"{'yes' if record.converged else 'NO'}: R-hat at most "
        f"{np.max([np.max(fit.diagnostics.r_hat) for fit in fits]):.3f}, at least "
        f"{np.min([fit.diagnostics.ess.min() for fit in fits]):,.0f} effective draws, "
        f"{max(fit.divergences / fit.transitions for fit in fits):.1%} divergent",
    }
    if error := sum(fit.likelihood_error for fit in fits):
        lines["Likelihood"] = f"reduced, within {error:.1g} of the exact one"
    return lines


def facts(record: Record) -> dict[str, str]:
    """How the table was read, and how the fit went."""
    training, arguments = record.training, record.arguments
    table = training.rows.table
    units, failures, working = (
        table.count[rows].sum() for rows in (table.last, table.failed, table.in_service)
    )
    failed = "failed" if training.repair is None else "failures"
    lines = {"Units": f"{units:,.0f}: {failures:,.0f} {failed}, {working:,.0f} in service"}
    kinds = {
        "exact": table.lower == table.upper,
        "in an interval": table.failed & (table.lower < table.upper) & (table.lower > 0),
        "left-censored": table.failed & (table.lower == 0),
        "right-censored": table.last & ~table.failed,
        "entered late": table.first & (table.entry > 0),
    }
    counts = {kind: table.count[rows].sum() for kind, rows in kinds.items()}
    lines["Ages"] = ", ".join(f"{n:,.0f} {kind}" for kind, n in counts.items() if n)
    used = used_columns(training.rows.frame, training.layout)
    used += [] if training.reader.modes is None else [training.reader.modes.labels.name]
    used += [] if training.signals is None else training.signals.labels
    used += ["cost"] * ("cost" in training.rows.frame.columns and "cost" not in used)
    lines["Columns used"] = ", ".join(map(str, used))
    if ignored := [str(label) for label in training.rows.frame.columns if label not in used]:
        more = f" and {len(ignored) - 12} more" * (len(ignored) > 12)
        lines["Ignored"] = ", ".join(ignored[:12]) + more
    if training.groups.name is not None:
        lines["Groups"] = (
            f"{len(record.groups):,} by {record.groups.name}: {listing(record.groups.tolist())}"
        )
    effects = [name for covariate in training.reader.covariates for name in covariate.names]
    effects += ["month"] * training.reader.seasonal + ["drift"] * record.drifts
    if effects:
        lines["Effects"] = ", ".join(effects)
    drifts = [part.fit.drift for part in record.fits.values() if isinstance(part.fit.drift, Drift)]
    null = [1 - drift.sds.any(axis=0).mean() for drift in drifts]
    if null:
        lines["Effects"] += f" ({np.mean(null):.0%} of the draws have no drift)"
    lines |= _modes(record) | _repairs(record) | _findings(record)
    if training.usage is not None:
        read = table.count * (table.unit_rate > 0) * table.last
        has_failed = np.bincount(table.unit, table.failed)[table.unit] > 0
        lines["Usage"] = (
            f"limits, with readings for {read @ has_failed:,.0f} failed units and "
            f"{read @ ~has_failed:,.0f} survivors"
        )
    if corrections := [
        n for n in ("hidden_retirement", "reporting_delay") if arguments[n] is not None
    ]:
        lines["Corrected for"] = ", ".join(corrections).replace("_", " ")
    if arguments["time_unit"] is not None:
        lines["Time unit"] = str(arguments["time_unit"])
    if record.clock.now is not None:
        later = len(training.rows.frame) - len(table)
        lines["Freeze date"] = str(date_of(record.clock.now)).removesuffix(" 00:00:00")
        lines["Freeze date"] += f" ({later:,} rows begin later, and are not used)" if later else ""
    return lines | _sampling(record)


def _figure(value: float) -> str:
    if np.isinf(value):
        return "infinite"
    return f"{float(f'{value:.3g}'):,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"


def _in_words(parameters: pd.DataFrame) -> str:
    words = []
    for name, *bounds in parameters[["parameter", *BOUNDS]].to_numpy():
        lower, median, upper = map(_figure, bounds)
        interval = f" ({lower} to {upper})" * (lower != upper)
        words.append(f"{name.replace('_', ' ')} {median}{interval}")
    return ", ".join(words)


def _lives(record: Record) -> list[tuple[str, str]]:
    """Shape, scale and mean life, for the groups with most failures."""
    rows, groups = record.training.rows, record.groups
    failures = np.bincount(rows.group, rows.table.count * rows.table.failed, len(groups))
    most = max(1, _MOST_LIVES // len(record.fits))
    shown = np.sort(np.argsort(-failures, kind="stable")[:most])
    units = new_units(record)
    lines = []
    for mode, part in list(record.fits.items())[:_MOST_LIVES]:
        for group in shown:
            unit = units.take(np.array([group]))
            table = parameters_of_life(record, part, unit, [0.025, 0.5, 0.975])
            names = [] if record.modes is None else ["pooled" if mode is None else str(mode)]
            names += [] if groups.name is None else [f"{groups.name} {groups[group]}"]
            lines.append(", ".join(names) + ": " * bool(names) + _in_words(table))
    if reference := reference_values(record):
        values = {k: f"{v:.4g}" if isinstance(v, float) else v for k, v in reference.items()}
        lines.append("at " + ", ".join(f"{name} = {value}" for name, value in values.items()))
    if len(shown) < len(groups) or len(record.fits) > _MOST_LIVES:
        lines.append("life_parameters() has the others")
    return [("Life (95%)" * (k == 0), line) for k, line in enumerate(lines)]


def title(record: Record) -> str:
    """The estimator and its family."""
    name = "Repairable " * (record.training.repair is not None) + record.estimator
    if isinstance(record, Fitted):
        family = record.arguments["distribution"]
        name += f" ({family if isinstance(family, str) else record.model.family.name})"
    return name if record.assembler is None else f"{record.assembler.name}: {name}"


def as_text(record: Record) -> str:
    """For ``print``."""
    lines = [*facts(record).items(), *_lives(record)]
    width = max(len(key) for key, _ in lines)
    return "\n".join([title(record), *(f"  {key:<{width}}  {value}" for key, value in lines)])


def as_html(record: Record) -> str:
    """For a notebook."""
    cell = 'style="text-align:left"'
    rows = (
        f"<tr><th {cell}>{escape(k)}</th><td {cell}>{escape(v)}</td></tr>"
        for k, v in [*facts(record).items(), *_lives(record)]
    )
    # The class names keep MathJax from typesetting a label with dollar signs in it.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption {cell}>'
        f"<strong>{escape(title(record))}</strong></caption>{''.join(rows)}</table>"
    )
