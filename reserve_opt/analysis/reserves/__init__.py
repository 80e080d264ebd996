"""The analysis of Hu (2025), and the simulations that put its proxies to the test."""

from reserve_opt.analysis.reserves.averaged import AveragedModel, scale_separation
from reserve_opt.analysis.reserves.course import time_course
from reserve_opt.analysis.reserves.growth import growth_potential
from reserve_opt.analysis.reserves.proxies import compare_proxies

__all__ = [
    "AveragedModel",
    "compare_proxies",
    "growth_potential",
    "scale_separation",
    "time_course",
]
