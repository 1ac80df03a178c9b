"""Order lists for 200 SIMULATED parts, against what their true rates would need.

20,000 units at ten sites were sold over two years, with two years of cover. Each part has a Weibull
hazard, a lead time and a price of its own. `CompetingRisks` is fitted to the first failures, and
`WarrantyModel` to all the claims, which are reported after ten days on average.
"""

import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
from common import command_line
from scipy import stats

import skrel
from skrel.planning import plan_spares

COVER, N_SITES, DELAY, LONGEST_LEAD = 730, 10, 10, 180
FREEZE = pd.Timestamp("2024-12-31")


@dataclass
class Catalogue:
    """``parts`` have the cumulative hazard level (age / 365) ^ shape."""

    parts: pd.DataFrame
    units: pd.DataFrame
    claims: pd.DataFrame

    @classmethod
    def simulate(cls, n_parts: int, n_units: int, seed: int) -> "Catalogue":
        """Every claim so far, whether or not it has been reported."""
        rng = np.random.default_rng(seed)
        parts = pd.DataFrame(
            {
                "mode": [f"P{k:03}" for k in range(n_parts)],
                "level": rng.lognormal(np.log(2.2 / n_units), 1.2, n_parts),
                "shape": rng.uniform(0.8, 1.8, n_parts),
                "lead_time": rng.integers(14, LONGEST_LEAD + 1, n_parts),
                "price": rng.lognormal(4, 0.7, n_parts).round(2),
            }
        )
        age = rng.integers(1, COVER, n_units)
        units = pd.DataFrame({"age": age, "site": rng.integers(N_SITES, size=n_units)})
        level, shape = parts[["level", "shape"]].to_numpy().T
        counts = rng.poisson(level * (age[:, None] / 365) ** shape)
        unit, part = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), n_parts)
        at = np.ceil(age[unit] * rng.random(len(unit)) ** (1 / shape[part]))
        claims = {"unit": unit, "mode": parts["mode"].to_numpy()[part], "age": at}
        delay = rng.exponential(DELAY, len(unit)).round()
        return cls(parts, units, pd.DataFrame(claims).assign(delay=delay))

    def first_failures(self) -> pd.DataFrame:
        """The standard table, without dates."""
        first = self.claims.sort_values("age").groupby("unit").first().reindex(self.units.index)
        return self.units[["site"]].assign(
            duration=first["age"].fillna(self.units["age"]),
            event=first["age"].notna(),
            mode=first["mode"],
            age_limit=COVER,
        )

    def warranty_table(self) -> pd.DataFrame:
        """The table of the claims that have been reported."""
        start = FREEZE - pd.to_timedelta(self.units["age"], "D")
        sales = self.units[["site"]].assign(unit=self.units.index, start_date=start)
        failure = start.to_numpy()[self.claims["unit"]] + pd.to_timedelta(self.claims["age"], "D")
        report = failure + pd.to_timedelta(self.claims["delay"], "D")
        claims = self.claims[["unit", "mode"]].assign(failure_date=failure, report_date=report)
        claims = claims[report <= FREEZE].drop_duplicates(["unit", "failure_date"])
        return skrel.io.from_claims(
            sales, claims, freeze_date=FREEZE, age_limit=COVER, repeats=True, progress=False
        )

    def true_means(self, *, repaired: bool) -> pd.DataFrame:
        """Each part's mean demand at each site over its lead time, which is about Poisson."""
        units = self.units if repaired else self.units.drop(self.claims["unit"].unique())
        cohorts = pd.crosstab(units["site"], units["age"])
        days = np.arange(-15 * DELAY, LONGEST_LEAD + 1)
        ages = np.clip(cohorts.columns.to_numpy()[:, None] + days, 0, COVER)
        middle = days[1:] - 0.5
        reported = stats.expon(scale=DELAY if repaired else 1e-9).cdf
        means = {}
        for part in self.parts.itertuples():
            due = reported(part.lead_time - middle) - reported(-middle)
            means[part.mode] = cohorts @ (np.diff(part.level * (ages / 365) ** part.shape) @ due)
        return pd.concat(means, names=["mode"]).rename("true_mean").reset_index()


def judge(plan: pd.DataFrame, target: str) -> dict[str, float]:
    """What a plan truly achieves, and its stock over that which the true rates would need."""
    mean, stock, price = plan[["true_mean", "stock", "price"]].to_numpy().T
    k = np.arange(int(2 * max(stock.max(), mean.max())) + 20)
    survival = stats.poisson.sf(k, mean[:, None])
    filled = (survival * (k < stock[:, None])).sum()
    achieved = filled / mean.sum()
    stated = np.average(plan["achieved_fill_rate"], weights=plan["mean"])
    if target == "service_level":
        achieved = stats.poisson.cdf(stock, mean).mean()
        stated = plan["achieved_service_level"].mean()
        ratio = stock.sum() / stats.poisson.ppf(0.95, mean).sum()
    elif target == "fill_rate":
        ratio = stock.sum() / (survival.cumsum(axis=1) - survival < 0.95 * mean[:, None]).sum()
    else:
        best_first = np.argsort(-(survival / price[:, None]).ravel())
        enough = np.searchsorted(survival.ravel()[best_first].cumsum(), filled) + 1
        ratio = stock @ price / price[best_first[:enough] // len(k)].sum()
    return {"stated": stated, "achieved": achieved, "stock ratio": ratio}


def study(catalogue: Catalogue, name: str, sampling: dict) -> list[dict]:
    """Fit one model, and plan for each target by part, and by part and site."""
    life = skrel.HierWeibull(n_jobs=1, progress=False, **sampling)
    repaired = name == "WarrantyModel"
    model = skrel.WarrantyModel(life) if repaired else skrel.CompetingRisks(life)
    table = catalogue.warranty_table() if repaired else catalogue.first_failures()
    start = time.process_time()
    model.fit(table)
    fit_time = time.process_time() - start
    print(f"{name}: the fit took {fit_time:.0f} s of CPU", flush=True)
    rows, means = [], catalogue.true_means(repaired=repaired)
    for by in ["mode"], ["mode", "site"]:
        parts = means.groupby(by, as_index=False)["true_mean"].sum().merge(catalogue.parts)
        # About what a fill rate of 95% over all the parts costs.
        budget = stats.poisson.ppf(0.93, parts["true_mean"]) @ parts["price"]
        for target, value in {"service_level": 0.95, "fill_rate": 0.95, "budget": budget}.items():
            start = time.process_time()
            plan = plan_spares(model, parts, by=by, **{target: value})
            ratio = (time.process_time() - start) / fit_time
            labels = {"model": name, "by": " and ".join(by), "target": target}
            rows.append(labels | judge(plan, target) | {"CPU over the fit's": ratio})
    return rows


if __name__ == "__main__":
    models = ["CompetingRisks", "WarrantyModel"]
    arguments = command_line(
        __doc__, seed={"type": int, "default": 0}, model={"choices": models, "default": None}
    )
    catalogue = Catalogue.simulate(
        *((25, 1000) if arguments.quick else (200, 20_000)), arguments.seed
    )
    seen = catalogue.claims["mode"].value_counts().reindex(catalogue.parts["mode"], fill_value=0)
    print(f"Simulated parts: {(seen <= 5).sum()} of {len(seen)} have five failures or fewer.")
    for name in [arguments.model] if arguments.model else models:
        print(pd.DataFrame(study(catalogue, name, arguments.sampling)).to_string(index=False))
