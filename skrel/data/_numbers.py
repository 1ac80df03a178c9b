"""Numbers as different countries and accountants write them."""

import re

_SPACES = "[ \u00a0\u202f\u2009'\u2019]"
_CURRENCY = re.compile(
    r"(?:US|CA|AU|NZ|HK|[ACRS])?\$|[\u00a3\u00a5\u20a0-\u20bf\uffe5\u5143\u5186]"
    r"|(?<![A-Za-z])(?:USD|EUR|GBP|JPY|CNY|RMB|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|INR|BRL|MXN"
    r"|KRW|ZAR|SGD|HKD|kr\.?|z\u0142|K\u010d)(?![A-Za-z])"
)
_LONGEST = 400
#: The minus sign, and the full-width signs and digits of East Asian keyboards.
_ASCII = {0x2212: ord("-")} | {code: code - 0xFEE0 for code in range(0xFF04, 0xFF1A)}
#: What a spreadsheet shows where a formula failed, in several languages, or a cell is too narrow.
SPREADSHEET_ERROR = re.compile(
    r"#(?:[\u00a1\u00bf]?[^\W\d_][\w/ ]{1,14}[!?]|N/[ADB]|NV|BEZUG|GETTING_DATA|#{2,})|Err:\d{3}",
    re.I,
)


def _pattern(decimal: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    other = r"\." if decimal == "," else ","
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{other}|{_SPACES})\d{{2,3}})*(?:{other}|{_SPACES})\d{{3}}"
    plain = rf"(?:(?:{grouped}|\d+)(?:{point}\d*)?|{point}\d+)(?:e[+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|(?a:inf(?:inity)?))", re.I)


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}


def currency_of(text: str) -> str | None:
    """The currency's sign or code in an amount."""
    return currency[0] if (currency := _CURRENCY.search(text)) else None


def _bare(text: str) -> str:
    """An amount without its currency, and with a minus sign for the accountant's negatives."""
    if currency := _CURRENCY.search(text):
        before, after = text[: currency.start()].strip(), text[currency.end() :].strip()
        # A code that runs into its digits, as in CAD100, may be a name.
        named = currency[0].isalpha() and not before and text[currency.end() :].isalnum()
        if named or (before.strip("+-(") and after.strip(")-")):
            return text
        text = before + after
        if text in ("-", "\u2013"):
            return "0"
        text = re.sub(r"[.,][-\u2013]$", "", text)
    elif not re.search(r"[.,]\d\d[-)]$", text):
        return text
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    return "-" + text[:-1] if text.endswith("-") else text


def parse_number(text: str, decimal: str) -> float | None:
    """The number that a text spells with this decimal mark, if any."""
    if len(text) > _LONGEST:
        return None
    if text.isascii() and text.replace(decimal, "", 1).isdigit():
        return float(text.replace(decimal, "."))
    text = _bare(text.translate(_ASCII))
    if not _NUMBER[decimal].fullmatch(text):
        return None
    digits = re.sub(_SPACES, "", text).replace("." if decimal == "," else ",", "")
    return float(digits.replace(decimal, "."))
