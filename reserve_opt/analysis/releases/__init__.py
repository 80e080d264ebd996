"""The analysis of releases by Molnár et al. (2013). Equation numbers are the paper's."""

from reserve_opt.analysis.releases.clusters import critical_length
from reserve_opt.analysis.releases.phase_plane import PhasePlane
from reserve_opt.analysis.releases.strategies import strategy_costs

__all__ = ["PhasePlane", "critical_length", "strategy_costs"]
