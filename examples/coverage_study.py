"""The paper's simulation study (its section 6): both coverage figures and the unbalanced design.

    python examples/coverage_study.py [--datasets 300] [--out output] [--quick] [--grid]

An interrupted run resumes from the checkpoints in the output folder.
"""

import argparse
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from skrel.simulation import Design, coverage_study

PRIORS = {"quantile_prior": (2.75, 19.70), "sigma_prior": (0.08, 4.0)}
P_FAIL = (0.01, 0.05, 0.10, 0.20)
PER_GROUP = (5, 10, 15, 20, 25)
OTHERS = (4, 5, 6, 7, 8, 9, 10, 15, 20, 25, 30, 35, 40, 45, 50, 55)
COLOURS = {"hierarchical": "C0", "unpooled": "C1", "plug-in": "C3"}


def balanced(n_groups: int, quantile: tuple, sigma: tuple) -> list[Design]:
    """The 20 cells of one figure. Both values of p_delta share each fit."""
    shared = {"n_groups": n_groups, "quantile": quantile, "sigma": sigma}
    return [
        Design(expected_failures=failures * n_groups, p_fail=p_fail, **shared)
        for p_fail, failures in product(P_FAIL, PER_GROUP)
    ]


def plot_balanced(results: pd.DataFrame) -> plt.Figure:
    """skrel's coverage against the expected failures, for each p_f, side and p_delta."""
    rows = results[results["method"] == "hierarchical"]
    figure, axes = plt.subplots(
        4, 4, figsize=(10, 8.5), sharex=True, sharey=True, layout="constrained"
    )
    panels = rows.groupby(["p_delta", "side", "p_fail"])
    for ax, ((p_delta, side, p_fail), panel) in zip(axes.flat, panels, strict=False):
        for (level, target), line in panel.groupby(["level", "target"]):
            colour, marker = "C0" if level == 0.95 else "C1", "o" if target == "group" else "^"
            ax.axhline(level, color=colour, linestyle="--", linewidth=0.8)
            ax.errorbar(
                *(line["expected_failures"], line["coverage"], 2 * line["mc_error"]),
                color=colour,
                marker=marker,
                markerfacecolor=colour if target == "group" else "white",
                markersize=4,
                linewidth=0.8,
                label=f"{level:.0%} bound, {target}",
            )
        ax.set_title(f"{side} bound, $p_f$ = {p_fail}, $p_\\delta$ = {p_delta}", fontsize=9)
    figure.supxlabel("Expected failures, all groups (simulated data; bars are 2 standard errors)")
    figure.supylabel("Coverage")
    figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def plot_unbalanced(results: pd.DataFrame) -> plt.Figure:
    """The coverage of the group with 6 expected failures, as the other groups grow."""
    rows = results[results["target"] == "first group"]
    figure, axes = plt.subplots(
        2, 2, figsize=(9, 6), sharex=True, sharey=True, layout="constrained"
    )
    for ax, ((side, level), panel) in zip(axes.flat, rows.groupby(["side", "level"]), strict=True):
        ax.axhline(level, color="grey", linestyle="--", linewidth=0.8)
        for method, line in panel.groupby("method"):
            others, errors = line["expected_failures"].str[1], 2 * line["mc_error"]
            style = {"color": COLOURS[method], "marker": "o", "markersize": 3, "linewidth": 0.8}
            ax.errorbar(others, line["coverage"], errors, label=method, **style)
        ax.set_title(f"{side} {level:.0%} bound", fontsize=10)
    figure.supxlabel(
        "Expected failures in each other group (simulated data; bars are 2 standard errors)"
    )
    figure.supylabel("Coverage for the group with 6 expected failures")
    figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--datasets", type=int, default=300, help="data sets in each cell")
    parser.add_argument("--out", type=Path, default=Path("output"))
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="one cell, and two data sets")
    parser.add_argument("--grid", action="store_true", help="all 320 cells of section 6.3")
    arguments = parser.parse_args()
    studies = {
        "five_groups": balanced(5, (4, 8), (0.50, 0.75)),
        "unbalanced": [Design(expected_failures=(6, *[r] * 4), p_delta=0.5) for r in OTHERS],
        "ten_groups": balanced(10, (10, 14), (0.15, 0.40)),
    }
    if arguments.grid:
        levels = product((5, 10), ((4, 8), (10, 14)), ((0.15, 0.40), (0.50, 0.75)))
        studies = {f"grid_{k + 1}": balanced(*factors) for k, factors in enumerate(levels)}
    if arguments.quick:
        studies = {name: studies[name][:1] for name in list(studies)[:2]}
        arguments.datasets, arguments.jobs = 2, 1
    for name, designs in studies.items():
        results = coverage_study(
            designs,
            arguments.datasets,
            n_jobs=arguments.jobs,
            checkpoint=arguments.out / "checkpoints",
            **PRIORS,
        )
        results.to_csv(arguments.out / f"coverage_{name}.csv", index=False)
        plot = plot_unbalanced if name == "unbalanced" else plot_balanced
        plot(results).savefig(arguments.out / f"coverage_{name}.png", dpi=100)
        keys, values = ["method", "target", "side", "level"], ["coverage", "width"]
        means = results.groupby(keys)[values].mean().unstack(["side", "level"])
        print(f"\n{name}\n{means.round(3).to_string()}")


if __name__ == "__main__":
    main()
