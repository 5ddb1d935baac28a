"""The highest peak among stationary models, by a barrier that is lowered step by step."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.estimation.atoms import Atlas
from hawkes_jax.estimation.covariance import CRITICAL
from hawkes_jax.estimation.free import FreeVector
from hawkes_jax.estimation.maximise import Plan, Solution, solve
from hawkes_jax.estimation.objective import Objective, Penalty
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.base import Model
from hawkes_jax.models.piece import Curvature
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.compiling import quick_jit
from hawkes_jax.parameters import flatten, unflatten


@quick_jit
def _log_room(model: Model, variable: Array, values: Array) -> tuple[Array, Array, Array]:
    def room(values: Array) -> Array:
        moved = unflatten(model, jnp.where(variable < 0, flatten(model), values[variable]))
        return jnp.linalg.slogdet(jnp.eye(model.n_types) - moved.branching_matrix)[1]

    return room(values), jax.grad(room)(values), jax.hessian(room)(values)


@dataclasses.dataclass
class _Barrier(Penalty):
    """strength × log det(I − G), which falls without limit as the branching ratio nears 1."""

    free: FreeVector
    is_amplitude: Array
    strength: float

    def ratio(self, values: Array) -> float:
        return float(self.free.moved(values).model.branching_ratio)

    def curvature(self, values: Array) -> Curvature | None:
        if not self.ratio(values) < 1:
            return None
        terms = _log_room(self.free.model, self.free.variable, values)
        value, gradient, hessian = map(np.asarray, terms)
        terms = value, gradient, hessian, np.outer(gradient, gradient)
        return Curvature(*(self.strength * x for x in terms))

    def admit(self, values: Array) -> Array:
        for _ in range(200):
            if (ratio := self.ratio(values)) < 1:
                return values
            values = np.where(self.is_amplitude, values * max(0.9 / ratio, 1e-3), values)
        raise InputError(
            "stationary=True cannot be met: whatever the free weights, the branching ratio is "
            f"{ratio:.4g}. Free or lower the fixed values, or drop stationary=True."
        )


def maximise_stationary(free: FreeVector, sample: Sample, plan: Plan) -> Solution:
    """Search again with all types together, since the constraint couples them."""
    objective = Objective(free, free.box(sample), sample, range(free.model.n_types))
    shrinks = Atlas(objective).is_amplitude if free.model.parts else ~objective.box.logged
    objective.penalty = barrier = _Barrier(free, shrinks, 1e-2)
    solution = solve(objective, dataclasses.replace(plan, given=True))
    peak = solution.peak
    for barrier.strength in (1e-3, 1e-4, 1e-5, 1e-6):
        peak = plan.finish(objective, peak.values)
    objective.penalty = None
    peak = peak._replace(curvature=objective.curvature(peak.values))
    return solution._replace(peak=peak, pressed=barrier.ratio(peak.values) > CRITICAL)
