"""The timed side of checks.py."""

import warnings

import numpy as np
from harness import serve, timed
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from ours import events_in

import hawkes_jax as hj
from hawkes_jax.diagnostics.result import VIEWS


def residuals(path):
    events = events_in(path)
    fit, fitting = timed(lambda: hj.fit(hj.Hawkes(), events))

    def tested():
        result = hj.diagnose(fit, events)
        return result, result.moments()

    def drawn(name):
        canvas = FigureCanvasAgg(Figure())
        result.plot(name, ax=canvas.figure.add_subplot())
        canvas.draw()

    def followed():
        state = hj.live(fit)
        for time in np.arange(1000.0):
            state = state.update(time)
            rate = state.intensity
        return rate

    (result, _), testing = timed(tested)
    return {
        "fit": fitting,
        "diagnose": testing,
        "plots": {name: timed(lambda x=name: drawn(x), 1)[1]["seconds"] for name in VIEWS},
        "backtest": timed(lambda: hj.backtest(fit, events).quantile(0.5), 1)[1],
        "live": timed(followed, 1)[1]["seconds"] / 1000,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HawkesWarning)
    serve(globals())
