"""The size of the 5% rank score test in Wang & Fygenson's case 2: python validation/rank_test.py"""

import numpy as np

from frequentist import DetectionLimit
from frequentist.simulation import WangFygenson

SETS = 1000


def size(tau: float, rounded: bool) -> None:
    changes = {"alpha": 0, "censoring": 0.1} if rounded else {}
    design, rng = WangFygenson(case=2, tau=tau, **changes), np.random.default_rng(1)
    rejected = {"exchangeable": 0, "independence": 0}
    for _ in range(SETS):
        data = design(rng)
        if rounded:
            data = data.round({"y": 0, "limit": 0})
        model = DetectionLimit("y ~ z" if rounded else "y ~ x + z", data, cluster="subject", lower="limit")
        for working in rejected:
            rejected[working] += (
                model.fit(tau, inference=None, working=working).rank_test("z")["p_value"].iloc[0] < 0.05
            )
    counts = ", ".join(f"{working} {count}" for working, count in rejected.items())
    print(f"tau {tau}{', whole-number responses' * rounded}: rejections in {SETS} sets: {counts}")


if __name__ == "__main__":
    size(0.25, rounded=False)
    size(0.5, rounded=False)
    size(0.5, rounded=True)
