"""The one table of refused combinations, and the manual's copy of it."""

from pathlib import Path

from skrel._refusals import Refusal


def test_the_manual_shows_the_table():
    manual = (Path(__file__).parents[1] / "docs/limits.md").read_text(encoding="utf-8")
    shown = [line for line in manual.splitlines() if line.startswith("| ")][1:]
    assert shown == [f"| {r.combination} | {r.reason} | {r.remedy} |" for r in Refusal]
