"""Users' text and amounts, made fit to show."""

import re

#: What XML forbids, and the marks that would turn the text after them around.
_UNPRINTABLE = re.compile(
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def printable(text: str) -> str:
    """The text with its control characters spelt out, so that labels which differ still do."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def rounded(amount: float) -> str:
    """An uncertain amount, to three digits."""
    short = float(f"{amount:.3g}")
    return f"{short:,.0f}" if abs(short) >= 100 or short == 0 else f"{short:.2f}"
