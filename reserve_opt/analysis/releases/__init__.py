"""The analysis of releases by Molnár et al. (2013). Equation numbers are the paper's."""

from reserve_opt.analysis.releases.least_releases import critical_length, strategy_costs
from reserve_opt.analysis.releases.phase_plane import PhasePlane

__all__ = ["PhasePlane", "critical_length", "strategy_costs"]
