"""Trades and prices."""

from hawkes_jax.finance.daily import time_of_day
from hawkes_jax.models.baselines.time_of_day import TimeOfDay
from hawkes_jax.models.durations.acd import ACD, LogACD
from hawkes_jax.models.durations.hybrid import ACDHawkes

__all__ = ["ACD", "ACDHawkes", "LogACD", "TimeOfDay", "time_of_day"]
