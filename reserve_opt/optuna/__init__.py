"""The design questions as Optuna objectives, and two general-purpose samplers."""

from reserve_opt.optuna.annealing_sampler import AnnealingSampler
from reserve_opt.optuna.exhaustive_sampler import ExhaustiveSampler
from reserve_opt.optuna.objectives import directions, objective, optimize

__all__ = ["AnnealingSampler", "ExhaustiveSampler", "directions", "objective", "optimize"]
