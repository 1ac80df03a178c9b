"""skrel against Stan on the heat exchanger, with the same model, priors and data.

    python examples/benchmarks/peers.py

Stan needs R with rstan and jsonlite: on Debian, r-cran-rstan, r-cran-bh, r-cran-rcppeigen,
r-cran-jsonlite and libboost-dev. Nothing else in the project uses R.
"""

import json
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

from measure import quality, run, timed

HERE = Path(__file__).parent


def with_skrel() -> dict[str, Any]:
    start = time.perf_counter()
    from skrel import HierWeibull
    from skrel.datasets import load_heat_exchanger

    imported, tubes = time.perf_counter(), load_heat_exchanger()
    model = HierWeibull(
        group_col="plant", quantile_prior=(0.63, 31.78), sigma_prior=(0.08, 4), random_state=0
    )
    model.fit(tubes).predict_interval(range(1, 11))
    cold = time.perf_counter() - start
    refits = [timed(model.set_params(random_state=seed).fit, tubes)[1] for seed in range(9)]
    return {
        "import_s": imported - start,
        "cold_s": cold,
        "refit_s": statistics.median(refits),
    } | quality(model)


def with_stan() -> dict[str, Any]:
    from skrel.datasets import load_heat_exchanger

    tubes = load_heat_exchanger().fillna({"upper": 0})
    columns = {
        "group": tubes["plant"].factorize()[0] + 1,
        "low": tubes["lower"],
        "high": tubes["upper"],
        "count": tubes["count"],
    }
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "data.json")
        data.write_text(
            json.dumps({"G": 3, "N": len(tubes)} | {k: v.tolist() for k, v in columns.items()})
        )
        command = ["Rscript", HERE / "stan.R", HERE / "heat_exchanger.stan", data, "2000", "0.95"]
        process, seconds = timed(
            subprocess.run, command, stdout=subprocess.PIPE, text=True, check=True
        )
    return json.loads(process.stdout.strip().splitlines()[-1]) | {"cold_s": seconds}


if __name__ == "__main__":
    results = run({"skrel": with_skrel, "stan": with_stan})
    if len(results) == 2:
        ours, stan = results["skrel"], results["stan"]
        print(f"From cold: {stan['cold_s'] / ours['cold_s']:.1f} times sooner than Stan.")
        print(f"Refit: {stan['sample_s'] / ours['refit_s']:.1f} times sooner than Stan's sampling.")
