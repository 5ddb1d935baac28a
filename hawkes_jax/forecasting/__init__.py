"""What happens next: the wait for one event, and the count over a horizon."""

from hawkes_jax.forecasting.backtest import Backtest, backtest
from hawkes_jax.forecasting.counts import Forecast
from hawkes_jax.forecasting.forecast import forecast
from hawkes_jax.forecasting.live import Live, live
from hawkes_jax.forecasting.next_event import NextEvent, next_event

__all__ = [
    "Backtest",
    "Forecast",
    "Live",
    "NextEvent",
    "backtest",
    "forecast",
    "live",
    "next_event",
]
