"""Trades and prices."""

from hawkes_jax.finance.daily import time_of_day
from hawkes_jax.finance.jump_diffusion import Heston, JumpDiffusion
from hawkes_jax.finance.jump_fit import fit_jump_diffusion
from hawkes_jax.finance.jumps import detect_jumps
from hawkes_jax.finance.reflexivity import rolling
from hawkes_jax.finance.spillover import contagion
from hawkes_jax.finance.trades import Trades
from hawkes_jax.models.baselines.time_of_day import TimeOfDay
from hawkes_jax.models.durations.acd import ACD, LogACD
from hawkes_jax.models.durations.hybrid import ACDHawkes

__all__ = [
    "ACD",
    "ACDHawkes",
    "Heston",
    "JumpDiffusion",
    "LogACD",
    "TimeOfDay",
    "Trades",
    "contagion",
    "detect_jumps",
    "fit_jump_diffusion",
    "rolling",
    "time_of_day",
]
