"""What the benchmarks share: each case runs in a process of its own, so that it starts cold."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

sys.path.insert(0, str(Path(__file__).parents[1]))  # For the examples' common.py.

Figures = dict[str, Any]

if TYPE_CHECKING:
    from skrel.estimators._base import LifetimeEstimator


def data_file(name: str) -> Path | None:
    """A file of the public field data, if SKREL_DATA has it."""
    path = Path(os.environ.get("SKREL_DATA", ""), name)
    return path if "SKREL_DATA" in os.environ and path.exists() else None


def timed(function: Callable[..., Any], *arguments: object, **options: object) -> tuple[Any, float]:
    """A call's result, and the seconds it took."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def peak_gb() -> float:
    """The most memory that this process, or any child of it, has held."""
    both = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    peak = max(resource.getrusage(who).ru_maxrss for who in both)
    return peak / (2**30 if sys.platform == "darwin" else 2**20)


def by_group(data: Figures, sizes: str, *columns: str) -> Iterator[tuple[int, list[Any]]]:
    """Each group's number, and its slice of some columns that are sorted by group."""
    for g, (size, end) in enumerate(zip(data[sizes], accumulate(data[sizes]), strict=True)):
        yield g, [1.0 * data[column][end - size : end] for column in columns]


def quality(model: "LifetimeEstimator") -> Figures:
    """A skrel fit's figures of convergence."""
    summary = model.summary()
    figures = {"r_hat": summary["r_hat"].max(), "ess": summary["ess_bulk"].min()}
    return figures | {"divergent": model.divergence_rate_, "converged": model.converged_}


def run(cases: dict[str, Callable[[], Figures]]) -> dict[str, Figures]:
    """Run the cases named on the command line, or all, and print each one's figures."""
    if sys.argv[1:2] == ["--inside"]:
        figures = cases[sys.argv[2]]()
        print(json.dumps(figures | {"peak_gb": peak_gb()}))
        sys.exit()
    results = {}
    for name in sys.argv[1:] or cases:
        command = [sys.executable, sys.argv[0], "--inside", name]
        process, seconds = timed(
            subprocess.run, command, stdout=subprocess.PIPE, text=True, check=True
        )
        results[name] = json.loads(process.stdout.splitlines()[-1]) | {"process_s": seconds}
        shown = (
            f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in results[name].items()
        )
        print(f"{name}: {', '.join(shown)}", flush=True)
    return results
