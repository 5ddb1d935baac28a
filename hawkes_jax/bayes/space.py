"""The free variables, their prior, and the unbounded coordinates in which samplers move them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from hawkes_jax.estimation.free import flats
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.parameters import unflatten


class Prior(NamedTuple):
    """A numpyro distribution, and the variable at each of its entries that counts."""

    law: Any
    variable: Array
    counts: Array


class Space(eqx.Module):
    """Every array but `variable` has an entry for each of the D free variables.

    A variable with one bound moves as a logarithm, one with two as a logit, and one with none in
    steps of its `unit`. To impose stationarity, the `squeezed` amplitudes are divided by one plus
    the branching ratio that they would give, which maps all ratios smoothly to those under 1.
    """

    model: Model
    variable: Array  # for each entry of the model's flat vector; −1 if it is fixed
    priors: tuple[Prior, ...]
    low: Array
    high: Array
    unit: Array
    shape: Array  # with `rate`, of the Gamma prior that a conjugate update assumes
    rate: Array
    is_amplitude: Array
    squeezed: Array | None
    stationary: bool = eqx.field(static=True)

    @property
    def bounded(self) -> Array:
        """Which variables move as a logarithm or a logit."""
        return self._frame(namespace(self))[0]

    def flat(self, values: Array) -> Array:
        """The model's flat vector."""
        return flats(self, values)

    def model_at(self, values: Array) -> Any:
        return unflatten(self.model, self.flat(values))

    def log_priors(self, values: Array) -> Array:
        """[D] log density of each variable's prior."""
        total = jnp.zeros(len(values))
        for law, variable, counts in self.priors:
            terms = law.log_prob(jnp.where(counts, values[variable], 1.0))
            total = total.at[variable].add(jnp.where(counts, terms, 0.0))
        return total

    def allows(self, values: Array) -> Array:
        """Whether the values meet the limit on the branching ratio, if there is one."""
        if not self.stationary:
            return jnp.asarray(True)
        return self.model_at(lax.stop_gradient(values)).branching_ratio < 1

    def _frame(self, xp: Any) -> tuple[Array, ...]:
        """Which have a bound, and which two; that bound; and the signed length of a step."""
        below, above = xp.isfinite(self.low), xp.isfinite(self.high)
        edge = xp.where(below, self.low, xp.where(above, self.high, 0.0))
        length = xp.where(below & above, self.high - edge, xp.where(above, -self.unit, self.unit))
        return below | above, below & above, edge, length

    def outward(self, point: Array) -> tuple[Array, Array]:
        """The values at a point, and the logarithm of the map's Jacobian, but for a constant."""
        xp = namespace(self, point)
        bounded, both, edge, length = self._frame(xp)
        bend = xp.where(both, xp.logaddexp(0.0, point), 0.0)
        logs = xp.where(bounded, point - bend, 0.0)
        values = edge + length * xp.where(bounded, xp.exp(logs), point)
        jacobian = (logs - bend).sum()
        if self.squeezed is None:
            return values, jacobian
        growth = 1 + self.model_at(values).branching_ratio
        jacobian -= (self.squeezed.sum() + 1) * xp.log(growth)
        return xp.where(self.squeezed, values / growth, values), jacobian

    def inward(self, values: Array) -> Array:
        """The point of some values; not finite if they are out of bounds."""
        xp = namespace(self, values)
        if self.squeezed is not None:
            room = 1 - self.model_at(values).branching_ratio
            values = xp.where(self.squeezed, values / room, values)
        bounded, both, edge, length = self._frame(xp)
        share = (values - edge) / length
        logs = xp.log(xp.where(bounded, share, 1.0)) - xp.log1p(-xp.where(both, share, 0.0))
        return xp.where(bounded, logs, share)
