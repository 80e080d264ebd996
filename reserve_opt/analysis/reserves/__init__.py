"""The analysis of Hu (2025), and the simulations that put its proxies to the test."""

from reserve_opt.analysis.reserves.averaged import AveragedModel, scale_separation
from reserve_opt.analysis.reserves.proxies import compare_proxies, growth_potential
from reserve_opt.analysis.reserves.time_series import time_course

__all__ = [
    "AveragedModel",
    "compare_proxies",
    "growth_potential",
    "scale_separation",
    "time_course",
]
