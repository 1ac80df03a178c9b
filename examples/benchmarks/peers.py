"""skrel against nutpie, plain NumPyro and Stan, with the same models, priors and data.

    python examples/benchmarks/peers.py [--nutpie-python PYTHON] [case ...]

A case is a workload, a tool, or both: backblaze, numpyro, heat_exchanger_nutpie_jax. skrel runs
beside any peer. Every figure comes from a whole run of four chains, in a process of its own.
The peers get their data with equal ages already merged, and start near the posterior.

Cold is from the start of the process to the end of the first fit, with no compiled code on disk.
Warm is a fit, warm-up included, once everything is compiled. ESS is the least over the parameters.

nutpie needs `pip install pymc nutpie`, in this environment or another. Its JAX backend needs jax
there too, and runs only when named: its gradient is no faster than Numba's, but it compiles sooner.
Stan needs R with rstan and jsonlite: on Debian, r-cran-rstan, r-cran-bh, r-cran-rcppeigen,
r-cran-jsonlite and libboost-dev. A peer that is missing is skipped.
"""

# Each tool imports what it needs, so that no cold start pays for another's imports.
import argparse
import json
import os
import pickle
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from measure import Figures, peak_gb, timed

if TYPE_CHECKING:
    import pandas as pd
    from workloads import Workload

HERE = Path(__file__).parent
CHAINS = 4
#: The part of Backblaze is every drive of the drive models with at least this many failures.
#: The models left out have the weakly identified posteriors that are hardest for plain NUTS.
LEAST_FAILURES = 100
#: The peers' settings. ``dense`` asks for a mass matrix with correlations: low-rank in nutpie.
SETTINGS = {
    "heat_exchanger": {"target_accept": 0.95, "dense": False},
    "backblaze": {"target_accept": 0.85, "dense": True},
}
#: The order of the parameters in every tool's draws. A matrix goes column by column, as in Stan.
NAMES = ("early", "eta", "tau", "theta", "logit_defective", "log_sigma", "log_tp")
#: Fits are repeated until they add up to this many seconds, and the median counts.
LEAST_SECONDS = 3
#: In standard errors. Of a hundred comparisons of equal posteriors, one in 150 runs has a larger.
LARGEST_GAP = 4


def clocked(fit: Callable[[], Any], *, compiled: bool = True) -> tuple[Any, Figures]:
    """A fit, the time of day at which it ended, and the seconds that it takes once compiled."""
    result, first = timed(fit)
    finished, seconds = time.time(), [first] if compiled else []
    while sum(seconds) < LEAST_SECONDS:
        seconds.append(timed(fit)[1])
    return result, {"finished": finished, "warm_s": statistics.median(seconds)}


def stacked(draws: Figures) -> np.ndarray:
    """Named draws as one array, shaped (chain, draw, parameter)."""
    parts = [np.asarray(draws[name]) for name in NAMES if name in draws]
    return np.concatenate([v.reshape(*v.shape[:2], -1, order="F") for v in parts], axis=-1)


def with_skrel(job: Figures) -> Figures:
    from skrel.exceptions import DriftWarning

    warnings.simplefilter("ignore", DriftWarning)
    model, figures = clocked(partial(job["estimator"].fit, job["table"]), compiled=False)
    return figures | {"posterior": dict(model.posterior_), "divergent": model.divergence_rate_}


def with_nutpie(job: Figures, backend: str) -> Figures:
    import nutpie
    import pymc_models

    model = getattr(pymc_models, job["name"])(job["data"])
    compiled = nutpie.compile_pymc_model(
        model,
        backend=backend,
        gradient_backend="jax" if backend == "jax" else "pytensor",
        initial_points={v.name: job["starts"][0][v.name] for v in model.free_RVs},
    )
    sample = partial(
        nutpie.sample, compiled, seed=job["seed"], progress_bar=False, save_warmup=False
    )
    if backend == "jax":  # It compiles at the first gradient.
        sample(chains=1, tune=10, draws=1, maxdepth=1)
    options = {"target_accept": job["target_accept"], "low_rank_modified_mass_matrix": job["dense"]}
    trace, figures = clocked(partial(sample, chains=CHAINS, **options))
    return figures | {
        "draws": stacked(trace.posterior),
        "divergent": float(trace.sample_stats["diverging"].mean()),
        "density_change": pymc_models.density_change(model, job["starts"][:2]),
    }


def with_numpyro(job: Figures) -> Figures:
    """The whole run is compiled ahead, because ``MCMC.run`` would compile again at each call."""
    import jax
    import numpyro
    from numpyro.infer import MCMC, NUTS, init_to_value

    numpyro.enable_x64()
    numpyro.set_host_device_count(CHAINS)
    import plain_numpyro

    model = partial(getattr(plain_numpyro, job["name"]), job["data"])
    options = {"target_accept_prob": job["target_accept"], "dense_mass": job["dense"]}

    def chain(key: jax.Array, start: Figures) -> tuple[Figures, jax.Array]:
        kernel = NUTS(model, init_strategy=init_to_value(values=start), **options)
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples(), mcmc.get_extra_fields()["diverging"]

    keys = jax.random.split(jax.random.key(job["seed"]), CHAINS)
    starts = jax.tree.map(lambda *values: np.stack(values), *job["starts"])
    chains = jax.pmap(chain).lower(keys, starts).compile()
    (draws, diverging), figures = clocked(lambda: jax.block_until_ready(chains(keys, starts)))
    return figures | {
        "draws": stacked(draws),
        "divergent": float(np.mean(np.asarray(diverging))),
        "density_change": plain_numpyro.density_change(model, job["starts"][:2]),
    }


def with_stan(job: Figures) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job.json")
        path.write_text(json.dumps(job, default=lambda array: array.tolist()))
        command = ["Rscript", HERE / "stan.R", HERE / f"{job['name']}.stan", path]
        process = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    result = json.loads(process.stdout.strip().splitlines()[-1])
    draws = np.array(result["draws"])
    return result | {"draws": draws, "divergent": result["divergences"] / draws[..., 0].size}


TOOLS = {
    "skrel": with_skrel,
    "nutpie_numba": partial(with_nutpie, backend="numba"),
    "nutpie_jax": partial(with_nutpie, backend="jax"),
    "numpyro": with_numpyro,
    "stan": with_stan,
}


def missing(tool: str, python: str) -> str | None:
    """What to do about a peer that is not installed."""
    if tool == "stan":
        command = ["Rscript", "-e", "library(rstan); library(jsonlite)"]
        advice = "it needs R with rstan and jsonlite"
    elif tool.startswith("nutpie"):
        needed = ["pymc", "nutpie", tool.removeprefix("nutpie_")]
        code = f"import importlib.util as u, sys; sys.exit(not all(map(u.find_spec, {needed})))"
        command = [python, "-c", code]
        advice = f"pip install {' '.join(needed)}, or give a --nutpie-python that has them"
    else:
        return None
    found = shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode
    return None if found else advice


def launch(tool: str, job: Figures, python: str, *, cached: bool) -> Figures:
    """Run a tool in a new process."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job.pickle")
        path.write_bytes(pickle.dumps(job))
        # nutpie runs none of PyTensor's C code, so compiling any would only slow its start.
        flags = "cxx=" if cached else f"cxx=,base_compiledir={folder}"
        environment = os.environ | {"PYTENSOR_FLAGS": flags}
        started = time.time()
        subprocess.run([python, __file__, "--inside", tool, path], env=environment, check=True)
        result = pickle.loads(path.read_bytes())
    return result | {"cold_s": result["finished"] - started}


def workload(name: str) -> "Workload":
    import workloads

    work = getattr(workloads, name)()
    if name != "backblaze":
        return work
    failures = work.table.groupby("group")["event"].transform("sum")
    return replace(work, table=work.table[failures >= LEAST_FAILURES])


def starts(work: "Workload") -> list[Figures]:
    """A point for each chain: few defectives, a rising hazard, and wear-out still to come."""
    from workloads import named

    centre = np.array([-3.0, -0.5, 1.0])[-work.setup.model.guesses.shape[1] :]
    size = CHAINS, len(work.setup.groups), len(centre)
    thetas = centre + np.random.default_rng(0).uniform(-0.3, 0.3, size)
    return [named(work.data(True)["shared_mean"], theta, least_tau=0.5) for theta in thetas]


def skrel_draws(work: "Workload", posterior: Figures) -> np.ndarray:
    """skrel's posterior in the peers' coordinates, where ages are logarithms in their own unit."""
    parameters, log_unit = work.setup.model.parameters, np.log(work.setup.model.age_unit)
    early, theta = parameters.coordinates(posterior)
    eta, tau = (
        np.stack([posterior[f"{p.name}_{kind}"] for p in parameters.pooled], axis=-1)
        for kind in ("eta", "tau")
    )
    for values in early, theta, eta:
        values[..., -1:] -= log_unit
    early, theta = (v.reshape(*eta.shape[:2], *v.shape[1:]) for v in (early, theta))
    return stacked({"early": early, "eta": eta, "tau": tau, "theta": theta})


def judged(draws: np.ndarray, divergent: float) -> Figures:
    """Hold any tool's draws to the limits that skrel holds its own to."""
    from skrel.inference._convergence import diagnose, is_converged

    figures, transitions = diagnose(draws), draws[..., 0].size
    divergences = round(divergent * transitions)
    return {
        "r_hat": figures.r_hat.max(),
        "divergences": divergences,
        "ess": figures.ess_bulk.min(),
        "tail_ess": figures.ess_tail.min(),
        "converged": is_converged(figures, divergences, transitions),
    }


def largest_gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    """How far two posteriors differ, in Monte Carlo standard errors.

    They are compared on the share of draws below each parameter's 10%, 50% and 90% points.
    """
    from skrel.inference._convergence import diagnose

    gaps = []
    for share in 0.1, 0.5, 0.9:
        point = np.quantile(np.vstack([*ours, *theirs]), share, axis=0)
        below = [1.0 * (draws <= point) for draws in (ours, theirs)]
        # Draws that all lie on one side have no ESS of their own.
        sizes = [np.nan_to_num(diagnose(b).ess_bulk, nan=b[..., 0].size) for b in below]
        error = np.sqrt(share * (1 - share) * (1 / sizes[0] + 1 / sizes[1]))
        gaps.append(np.abs(below[0].mean(axis=(0, 1)) - below[1].mean(axis=(0, 1))) / error)
    return float(np.max(gaps))


def tabulated(rows: dict[str, Figures]) -> "pd.DataFrame":
    """A ratio is skrel's ESS per second over a peer's, if both converged to the same posterior."""
    import pandas as pd

    columns = ["converged", "r_hat", "divergences", "ess", "tail_ess", "gap", "peak_gb"]
    table = pd.DataFrame(rows.values(), list(rows), [*columns, "cold_s", "warm_s"])
    sound = table["converged"] & ~(table["gap"] > LARGEST_GAP)
    for state in "cold", "warm":
        rate = table[f"{state}_ess_per_s"] = table["ess"] / table[f"{state}_s"]
        table[f"{state}_ratio"] = (rate["skrel"] / rate).where(sound & sound["skrel"])
    return table


def verdicts(table: "pd.DataFrame") -> list[str]:
    """What the table comes to, in words."""
    lines = [f"{tool} DID NOT CONVERGE." for tool in table.index[~table["converged"]]]
    peers = table.drop("skrel")
    for tool, gap in peers["gap"].items():
        verb = "agrees" if gap <= LARGEST_GAP else "DOES NOT AGREE"
        lines.append(
            f"{tool} {verb} with skrel's posterior: the largest gap is {gap:.1f} Monte Carlo "
            f"standard errors, and the limit {LARGEST_GAP}."
        )
    for state in "warm", "cold":
        if len(ratios := peers[f"{state}_ratio"].dropna()):
            lines.append(
                f"{state.capitalize()}, skrel has {ratios.min():.3g} times the ESS per second of "
                f"the best peer that converged, {ratios.idxmin()}."
            )
    return lines


def compare(name: str, peers: list[str], options: argparse.Namespace) -> None:
    """Run skrel and some peers on a workload, and print the results."""
    import plain_numpyro

    work, run = workload(name), partial(launch, cached=options.cached)
    job = {"name": name, "data": work.data(True), "starts": starts(work), "seed": options.seed}
    sizes = f"{len(work.table):,} rows, {job['data']['G']} groups, {job['data']['N']:,} merged ages"
    print(f"\n{name}: {sizes}", flush=True)
    exact = partial(getattr(plain_numpyro, name), job["data"], work.log_likelihood(exact=True))
    change = plain_numpyro.density_change(exact, job["starts"][:2])

    estimator = work.estimator.set_params(random_state=options.seed)
    ours = run("skrel", {"estimator": estimator, "table": work.table}, sys.executable)
    rows = {"skrel": ours | {"draws": skrel_draws(work, ours["posterior"])}}
    for tool in peers:
        print(f"Running {tool}.", flush=True)
        python = options.nutpie_python if tool.startswith("nutpie") else sys.executable
        row = rows[tool] = run(tool, job | SETTINGS[name], python)
        if not abs(row["density_change"] - change) < 0.01:
            raise RuntimeError(
                f"Not the same model: the log density changes by {row['density_change']} in "
                f"{tool}, and by {change} in skrel."
            )
        row["gap"] = largest_gap(rows["skrel"]["draws"], row["draws"])
    table = tabulated({k: row | judged(row["draws"], row["divergent"]) for k, row in rows.items()})
    shown = table.to_string(float_format="{:.4g}".format, na_rep="")
    print(shown, *verdicts(table), sep="\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="case", help="by default, all but nutpie_jax")
    parser.add_argument(
        "--nutpie-python", default=sys.executable, metavar="PYTHON", help="a Python with nutpie"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--cached", action="store_true", help="let PyTensor keep compiled code between runs"
    )
    options = parser.parse_args()
    pairs = [(name, tool) for name in SETTINGS for tool in TOOLS]
    chosen = set() if options.cases else {pair for pair in pairs if pair[1] != "nutpie_jax"}
    for case in options.cases:
        if not (found := {pair for pair in pairs if case in "_".join(pair)}):
            parser.error(f"no case {case!r} among {', '.join(map('_'.join, pairs))}")
        chosen |= found
    peers = []
    for tool in (t for t in TOOLS if t != "skrel" and any((n, t) in chosen for n in SETTINGS)):
        if advice := missing(tool, options.nutpie_python):
            print(f"Skipping {tool}: {advice}.")
        else:
            peers.append(tool)
    for name in SETTINGS:
        if any((name, tool) in chosen for tool in ["skrel", *peers]):
            compare(name, [tool for tool in peers if (name, tool) in chosen], options)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--inside"]:
        exchange = Path(sys.argv[3])
        outcome = TOOLS[sys.argv[2]](pickle.loads(exchange.read_bytes()))
        exchange.write_bytes(pickle.dumps(outcome | {"peak_gb": peak_gb()}))
    else:
        main()
