"""Which jobs on one data set run faster on a CPU than on an accelerator.

An accelerator spends some microseconds on each operation, however few numbers it has, and compiles
several times as slowly as a CPU. The benchmarks page has the measurements.
"""

from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.free import is_neural
from hawkes_jax.models.additive import AdditiveModel
from hawkes_jax.models.base import Model

_MANY_EVENTS, _MANY_FOR_PAIRS = 10**5, 5000
_MANY_RUNS, _MANY_CHAINS = 256, 16


def suits_a_cpu(model: Model, sample: Sample, chains: int = 1) -> bool:
    """Whether the record is short, or its likelihood must take the events one after another."""
    if is_neural(model) or chains > _MANY_CHAINS:
        return False
    stepwise = not isinstance(model, AdditiveModel) and len(sample.starts) < _MANY_RUNS
    return stepwise or len(sample.times) < (_MANY_FOR_PAIRS if model.sums_pairs else _MANY_EVENTS)
