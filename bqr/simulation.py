"""Monte Carlo studies, the papers' designs and their replication: `frequentist.simulation` by another name."""

from frequentist.simulation import *  # noqa: F403
from frequentist.simulation import __all__  # noqa: F401
