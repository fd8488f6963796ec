"""Monte Carlo studies, the simulation designs of the five papers, and the replication of their tables."""

from frequentist.simulation.papers.fu_wang import FuWang
from frequentist.simulation.papers.hsieh import Hsieh
from frequentist.simulation.papers.ji import Ji
from frequentist.simulation.papers.wang_fygenson import WangFygenson
from frequentist.simulation.papers.yin_cai import YinCai
from frequentist.simulation.replication import PAPERS, replicate
from frequentist.simulation.result import Study
from frequentist.simulation.runner import study

__all__ = ["PAPERS", "FuWang", "Hsieh", "Ji", "Study", "WangFygenson", "YinCai", "replicate", "study"]
