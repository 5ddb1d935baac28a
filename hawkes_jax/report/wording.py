"""What the estimates, tests and plots mean, in plain words."""

from typing import Any

import numpy as np

from hawkes_jax.diagnostics.result import Diagnosis
from hawkes_jax.diagnostics.statistics import TESTS

LEVEL = 0.05

CAPTIONS = {
    "intensity": "The model's rate of events at each moment, and the running count of events.",
    "counts": "Events in each stretch of time, and the number that the model expected as they "
    "came. About one point in twenty should leave the band.",
    "qq": "The rescaled waits, sorted. Points above the line at the right are quiet spells that "
    "the model found too long to be likely.",
    "probability": "The same waits, with more weight on the short ones. The curve should stay "
    "inside the band throughout.",
    "lag": "Each rescaled wait against the next. The square should be filled evenly.",
    "autocorrelation": "Whether a wait predicts later ones. Bars above the band are memory that "
    "the model has missed.",
    "band": "Whether events came at the predicted pace. A curve that leaves the band shows a "
    "trend or a daily pattern.",
    "lewis": "A sharper view of clustering. A curve above the band means more very short and very "
    "long waits than predicted.",
    "brownian": "Events so far, less those predicted. It should wander like a random walk. A fit "
    "forces it back to zero at the end.",
    "spectrum": "How strongly the rate varies at each frequency. Points above the band are "
    "variation on time scales that the model lacks.",
}
KERNEL = "By how much one event raises the rate at each later moment, with a 95% band."
MATRIX = "The expected number of events of each row's type that one of each column's triggers."
ESTIMATES = (
    "Each interval holds the true value 95 times in 100, provided that the model is right. A "
    "dash marks a value with no error, because it is fixed, on a boundary or not identified."
)
METHOD = (
    "Each wait is measured in the number of events that the model expected during it. If the "
    "model is right, these rescaled waits are independent, with mean 1, variance 1 and skewness "
    "2. A p-value is the chance that a right model would look as bad; those under 0.05 are red. "
    "Among ten tests, one near 0.05 is no surprise."
)
_FAMILY = {"m1": "count", "anderson_darling": "ks", "ljung_box": "lag_1", "band": "uniformity"}
_NAMES = {
    "baseline": "the rate of events that nothing triggered",
    "weight": "the expected number of events that one event triggers directly",
    "decay": "how fast an event's effect fades; 1 / decay is the mean delay",
    "jump": "the rise in the rate just after an event",
    "scale": "the time scale of an event's effect",
    "exponent": "how fast the tail of an event's effect falls",
    "alpha": "how fast the number of triggered events grows with the mark",
    "mean_rate": "the long-run rate of all events",
}


def glossary(names: Any, several_types: bool) -> str:
    """What those of these parameters mean that have a common name."""
    used = {name.split(".")[-1] for name in names}
    text = " ".join(f"“{k}” is {meaning}." for k, meaning in _NAMES.items() if k in used)
    return text + " In [a,b], a is the type affected and b the cause." * several_types


def standing(fit: Any) -> str:
    """How the estimate was reached, and how it scores."""
    text = (
        f"The estimator is “{fit.settings.estimator}”, with {fit.n_parameters} free parameters. "
        f"It has {'NOT ' * (not fit.converged)}converged."
    )
    scores = (
        f" The log-likelihood is {fit.log_likelihood:.4f}; AIC {fit.aic:.3f}, BIC {fit.bic:.3f}."
    )
    return text if np.isnan(fit.log_likelihood) else text + scores


def excitement(fit: Any) -> list[str]:
    """What the branching ratio says."""
    if not (fit.model.parts and fit.model.branches):
        return []
    ratio, (low, high) = float(fit.model.branching_ratio), fit.interval("branching_ratio")
    text = f"The branching ratio is {ratio:.3g}"
    text += f" (95% interval {low:.3g} to {high:.3g})" if np.isfinite([low, high]).all() else ""
    if ratio >= 1:
        return [f"{text}. At 1 or more, the model's bursts need never die out."]
    if fit.model.n_types > 1:
        return [f"{text}: each generation of triggered events is about {ratio:.0%} of the last."]
    return [
        f"{text}: in the long run {ratio:.0%} of events are triggered by earlier ones, and a "
        f"burst holds {1 / (1 - ratio):.3g} events on average."
    ]


def verdict(result: Diagnosis) -> str:
    """Whether the model stands, allowing for the number of tests."""
    chances = {k: x.p_value for k, x in result.tests.items() if not np.isnan(x.p_value)}
    small = [name for name, p in chances.items() if p <= LEVEL]
    where = {
        "held-out": "On held-out events",
        "bootstrap": "With bootstrap p-values",
        "in-sample": "On the fitted events",
    }[result.kind]
    if not small:
        lenient = " These tests are lenient, so that says little." * (result.kind == "in-sample")
        return f"{where}, none of the {len(chances)} tests finds fault with the model.{lenient}"
    floor = 1.001 / (result.bootstrap + 1) if result.bootstrap else 0.0
    clear = min(chances.values()) <= max(LEVEL / len(chances), floor if len(small) > 2 else 0.0)
    text = f"{where}, {len(small)} of the {len(chances)} tests object"
    if not clear:
        return f"{text}, but none strongly. That is weak evidence against the model."
    faults = dict.fromkeys(TESTS[_FAMILY.get(name, name)] for name in small)
    return (
        f"{text}, so the model does not describe these events fully. They find: "
        f"{'; '.join(faults)}. With many events even a slight misfit is detected, so judge its "
        "size from the plots, and take the intervals below as too narrow."
    )


def prediction(result: Diagnosis) -> list[str]:
    """How well held-out events were predicted."""
    if not np.isfinite(gain := result.gain_per_event):
        return []
    return [
        f"Fitted without the last {result.n_events:,} events, the model predicts them "
        f"{'better' if gain > 0 else 'worse'} than constant rates do: it finds each "
        f"{np.exp(min(gain, 700)):.3g} times as likely, on a geometric average."
    ]
