"""The shape of the package: its imports, what stays private, and what a user's mypy sees."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import slow

ROOT = Path(__file__).parents[1]
MODULES = sorted((ROOT / "skrel").rglob("*.py"))


def layers():
    """Each package's row in the table of docs/architecture.md."""
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    return {name: k for k, row in enumerate(rows) for name in re.findall(r"`(\w+)/?`", row)}


def package(path):
    return path.relative_to(ROOT / "skrel").parts[0].removesuffix(".py")


def test_a_package_imports_only_from_those_above_it():
    order, wrong = layers(), []
    for path in MODULES:
        for node in ast.walk(ast.parse(path.read_text())) if package(path) != "__init__" else ():
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "skrel":
                names = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                for name in set(names) - {package(path)}:
                    helper = name.startswith("_") or name == "exceptions"
                    if not helper and order[name] >= order.get(package(path), -1):
                        wrong.append(f"{path.relative_to(ROOT)} imports {name}")
    assert wrong == []


def test_nothing_reaches_into_an_estimator():
    private = re.compile(
        r"(?<!self)(?<!super\(\))\._(record|read|plan|adopt|request|kind)\b(?! import)"
    )
    owners = {
        ROOT / "skrel/estimators/_base.py",
        ROOT / "skrel/estimators/_estimator.py",
        ROOT / "skrel/fitted/_record.py",
    }
    assert {path for path in MODULES if private.search(path.read_text())} == owners


def test_each_file_begins_by_saying_its_job():
    assert [path for path in MODULES if not re.match(r'""".+[.?]("""|\n)', path.read_text())] == []


RIGHT = """
import pandas as pd
from scipy import stats
import skrel
from skrel import HierWeibull

table = skrel.datasets.load_heat_exchanger()
model = HierWeibull(group_col="plant", distribution="lognormal", sigma_prior=(0.2, 2)).fit(table)
forecast: pd.DataFrame = model.predict_interval([1, 2], by="plant", side="upper")
chance = model.predict_distribution(3, retirement=stats.expon(scale=9)).sf(30)
model.predict_cost(pd.Timedelta(days=9), cost=lambda age: 2 * age)
"""
WRONG = [
    'HierWeibull(grop_col="a")',
    'HierWeibull(distribution="wiebull")',
    "model.predict_intervall(1)",
    'model.predict_interval(1, side="both")',
    "count: int = model.predict_interval(1)",
]


@slow
def test_a_users_mypy_catches_slips_and_passes_the_rest(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(RIGHT + "\n".join(WRONG))
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\nmypy_path={ROOT}\nfollow_imports=silent\nignore_missing_imports=True"
    )
    run = subprocess.run(
        [sys.executable, "-m", "mypy", "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    lines = {int(line) for line in re.findall(r"script.py:(\d+): error", run.stdout)}
    assert lines == {RIGHT.count("\n") + 1 + k for k in range(len(WRONG))}, run.stdout
