"""The copula-graphic curve: a survival curve under censoring that depends on the event through a copula.

With W the first of the event and the dependent censoring, and S_W its Kaplan-Meier curve,

    S_T(t) = φ⁻¹( Σ over event times s ≤ t of φ(S_W(s)) − φ(S_W(s−)) ).

At a tied time the events come first, so only their share of the drop in S_W counts. Under independence
the curve is then exactly Kaplan-Meier's.
"""

import numpy as np

from frequentist.censoring.copulas import from_log_generator, log_add, log_generator
from frequentist.censoring.kaplan_meier import Timeline, tally
from frequentist.compiled import Flags, Floats, kernel


@kernel
def copula_graphic(
    line: Timeline, event: Flags, either: Flags, weights: Floats, family: int, a: float
) -> tuple[Floats, Floats]:
    """S_T and S_W just after each distinct time. `either` marks events and dependent censorings."""
    events, others, later = tally(line, event, weights)
    endings = tally(line, either, weights)[0]
    margin, joint = np.empty(line.times.size), np.empty(line.times.size)
    for s in range(line.starts.size - 1):
        own, both, log_total = 1.0, 1.0, -np.inf
        for k in range(line.starts[s], line.starts[s + 1]):
            risk = events[k] + others[k] + later[k]
            if events[k] > 0:
                after = log_generator(family, a, both * (others[k] + later[k]) / risk)
                before = log_generator(family, a, both)
                if after > before:
                    log_total = log_add(log_total, after + np.log(-np.expm1(before - after)))
                own = from_log_generator(family, a, log_total)
            if endings[k] > 0:
                both *= max(1 - endings[k] / risk, 0.0)
            margin[k], joint[k] = own, both
    return margin, joint
