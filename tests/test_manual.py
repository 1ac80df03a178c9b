"""The code in the README and the manual runs, and so do the examples, at a small size."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from helpers import slow

ROOT = Path(__file__).parents[1]
PAGES = [
    pytest.param(page, marks=[slow] * (page.parent != ROOT))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    plt.close("all")
    assert {"model", "pipeline", "table"} & set(names)


@slow
@pytest.mark.parametrize(
    ("script", "printed"),
    [
        ("heat_exchanger", "Years until 30 more tubes"),
        ("backblaze", "SIMULATED"),
        ("warranty", "Months of 2017"),
        ("reserve", "The reserve at 95% confidence"),
        ("claims_to_report", "The reserve"),
        ("warranty_study", "Fleets with an alarm"),
        ("combined_study", "Means over the fleets"),
        ("claims_study", "Over the fleets"),
        ("close_study", "Changes in estimate average"),
        ("spares_study", "Simulated parts"),
        ("repair_study", "Simulated fleets"),
        ("coverage_study", "unbalanced"),
        ("coverage_by_integration", "The population known"),
        ("correction_study", "reporting_delay"),
        ("drift_study", "bad cohort"),
    ],
)
def test_an_example_runs(script, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script, "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    plt.close("all")
    assert printed in capsys.readouterr().out
