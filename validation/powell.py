"""Powell's objective against the global minimum and against R's crq: python validation/powell.py

The second part needs Rscript and quantreg.
"""

import itertools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from frequentist import DetectionLimit
from frequentist.estimators import powell
from frequentist.simulation import WangFygenson

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from oracles import least_powell_loss, powell_loss, small_censored_problem

# From its default start crq often gives NaN when a covariate is binary, so it gets 30 random starts too.
CRQ = """
suppressMessages(library(quantreg))
set.seed(1)
for (d in split(read.csv("sets.csv"), ~ set)) {
  tau <- d$tau[1]
  loss <- function(...) tryCatch({
    b <- coef(crq(Curv(y, limit, ctype = "left") ~ x + z, tau = tau, data = d, method = "Powell", ...))
    r <- d$y - pmax(d$limit, b[1] + b[2] * d$x + b[3] * d$z)
    if (max(abs(b)) < 1e6) sum(r * (tau - (r < 0))) else NA
  }, error = function(e) NA)
  losses <- c(loss(), replicate(30, loss(start = sample(which(d$y > d$limit), 3))))
  cat(format(c(losses[1], sort(losses)[1]), digits = 17), "\\n")
}
"""


def against_brute_force(two_limits: bool, sets: int = 1000) -> None:
    rng, reached, unidentified = np.random.default_rng(1), 0, 0
    for _ in range(sets):
        x, y, lower, upper, tau = small_censored_problem(rng, two_limits)
        columns = {f"x{k}": x[:, k] for k in range(1, x.shape[1])}
        model = DetectionLimit("y ~ " + " + ".join(columns), {"y": y, **columns}, lower=lower, upper=upper)
        beta = model.design.unwhiten @ powell.minimise(model._arrays, np.ones(len(y)), tau)[0]
        found = powell_loss(x, y, lower, upper, tau, beta)
        reached += found < least_powell_loss(x, y, lower, upper, tau) + 1e-8
        unidentified += np.isnan(model.problem(tau).solve()[0])
    name = "two limits" if two_limits else "one limit"
    print(f"{name}: {reached} of {sets} at the global minimum; {unidentified} reported as not identified")


def against_crq(sets: int = 200) -> None:
    settings = itertools.cycle(itertools.product((1, 2, 3, 4), (10, 50), (0.2, 0.4), (0.25, 0.5, 0.75)))
    rng, tables = np.random.default_rng(2), []
    for number, (case, n, censoring, tau) in zip(range(sets), settings, strict=False):
        tables.append(
            WangFygenson(case=case, n=n, censoring=censoring, tau=tau)(rng).assign(set=number, tau=tau)
        )
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(tables).to_csv(Path(folder) / "sets.csv")
        (Path(folder) / "crq.R").write_text(CRQ)
        answer = subprocess.run(["Rscript", "crq.R"], cwd=folder, capture_output=True, text=True, check=True)
    ours = []
    for data in tables:
        model, tau = DetectionLimit("y ~ x + z", data, lower="limit"), data["tau"][0]
        beta = model.problem(tau).solve()
        ours.append(powell_loss(model.design.x, model.design.y, data["limit"][0], np.inf, tau, beta))
    theirs = np.genfromtxt(answer.stdout.splitlines()).T
    for name, other in zip(("its default start", "its best of 31 starts"), theirs, strict=True):
        gap = ours / other - 1
        lower, equal, higher = np.sum([gap < -1e-9, np.abs(gap) <= 1e-9, gap > 1e-9], axis=1)
        print(f"crq from {name}, {sets} sets: ours is lower in {lower}, equal in {equal}, higher in {higher}")
        print(f"  no answer from crq in {np.isnan(other).sum()}, from ours in {np.isnan(ours).sum()}")


if __name__ == "__main__":
    against_brute_force(two_limits=False)
    against_brute_force(two_limits=True)
    against_crq()
