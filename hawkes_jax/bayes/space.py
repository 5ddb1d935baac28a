"""The free variables, their prior, and the unbounded coordinates in which samplers move them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.fitting.free import flats
from hawkes_jax.kernels.base import Part
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.numerics.xla import quick_jit
from hawkes_jax.parameters import Entry, flatten, map_entries, unflatten


class Prior(NamedTuple):
    """A numpyro distribution, and the variable at each of its entries that counts."""

    law: Any
    variable: Array
    counts: Array


class Space(eqx.Module):
    """Every array but `variable` has an entry for each of the D free variables.

    `constrained` maps each coordinate to its own variable: as a logarithm if that has one bound,
    as a logit if it has two, and in steps of its `unit` if it has none. `outward` adds three
    changes that make the posterior more nearly normal:

    - A baseline's level moves as a logarithm below its `knee`, and as itself above. It trades
      events with the kernel in proportion, and is often near zero.
    - A `per_child` amplitude moves as the number of children that an average event has within the
      `horizon`. The events fix that number whatever the marks' alpha and a power law's shape.
    - To impose stationarity, the `squeezed` amplitudes are divided by one plus the branching ratio
      that they would give, which maps all ratios smoothly to those under 1.
    """

    model: Model
    variable: Array  # for each entry of the model's flat vector; −1 if it is fixed
    priors: tuple[Prior, ...]
    low: Array
    high: Array
    unit: Array
    shape: Array  # with `rate`, of the Gamma prior that a conjugate update assumes
    rate: Array  # see `rates`
    is_amplitude: Array
    offset: Array | None  # from the marks' reference to the mark at which the prior applies
    knee: Array  # in multiples of `unit`; 0 for none
    per_child: Array | None
    horizon: Array
    marks: Array | None  # [2, G] the mean mark of each group of events, and the group's share
    squeezed: Array | None
    stationary: bool = eqx.field(static=True)

    @property
    def bounded(self) -> Array:
        """Which variables have a bound."""
        return self._frame(namespace(self.low))[0]

    def flat(self, values: Array) -> Array:
        """The model's flat vector."""
        return values if self.variable.shape == self.low.shape else flats(self, values)

    def model_at(self, values: Array) -> Any:
        return unflatten(self.model, self.flat(values))

    def log_scales(self, values: Array) -> Array:
        """[D] logarithm of the factor from each variable to the quantity that has the prior.

        It is 0 but for an amplitude with a default prior, which is on the productivity at the
        marks' threshold.
        """
        if self.offset is None:
            return np.zeros(len(values))
        return self.model_at(values).mark_effect.alpha * self.offset

    def rates(self, values: Array) -> Array:
        """[D] rate of each variable's Gamma prior, given the marks' alpha in `values`."""
        return self.rate * namespace(self.low, values).exp(self.log_scales(values))

    def log_priors(self, values: Array) -> Array:
        """[D] log density of each variable's prior; for an amplitude, given the marks' alpha."""
        total = jnp.asarray(self.log_scales(values))
        values = values * jnp.exp(total)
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

    def constrained(self, point: Array) -> tuple[Array, Array]:
        """[..., D] values, and each one's log-Jacobian but for a constant, entry by entry."""
        xp = namespace(self.low, point)
        bounded, both, edge, length = self._frame(xp)
        softplus = xp.where(both, xp.logaddexp(0.0, point), 0.0)
        logs = xp.where(bounded, point - softplus, 0.0)
        return edge + length * xp.where(bounded, xp.exp(logs), point), logs - softplus

    def unconstrained(self, values: Array) -> Array:
        """The inverse of `constrained`; not finite for a value that is out of bounds."""
        xp = namespace(self.low, values)
        bounded, both, edge, length = self._frame(xp)
        share = (values - edge) / length
        logs = xp.log(xp.where(bounded, share, 1.0)) - xp.log1p(-xp.where(both, share, 0.0))
        return xp.where(bounded, logs, share)

    def outward(self, point: Array) -> tuple[Array, Array]:
        """The values at a point, and the logarithm of the map's Jacobian, but for a constant."""
        xp, bent = namespace(self.low, point), self.knee > 0
        softplus = xp.logaddexp(0.0, xp.where(bent, point, 0.0))
        values, logs = self.constrained(xp.where(bent, 0.0, point))
        values = xp.where(bent, self.unit * self.knee * softplus, values)
        jacobian = xp.where(bent, point - softplus, logs).sum()
        if self.per_child is not None:
            children = _children(self, values)
            values, jacobian = values / children, jacobian - xp.log(children).sum()
        if self.squeezed is None:
            return values, jacobian
        growth = 1 + self.model_at(values).branching_ratio
        jacobian -= (self.squeezed.sum() + 1) * xp.log(growth)
        return xp.where(self.squeezed, values / growth, values), jacobian

    def inward(self, values: Array) -> Array:
        """The point of some values; not finite if they are out of bounds."""
        xp, bent = namespace(self.low, values), self.knee > 0
        if self.squeezed is not None:
            room = 1 - self.model_at(values).branching_ratio
            values = xp.where(self.squeezed, values / room, values)
        if self.per_child is not None:
            values = values * xp.asarray(_children(self, values))
        softplus = xp.where(bent, values / (self.unit * self.knee + ~bent), 1.0)
        return xp.where(bent, softplus + xp.log(-xp.expm1(-softplus)), self.unconstrained(values))


@quick_jit
def _children(space: Space, values: Array) -> Array:
    """[D] children for each unit of a `per_child` amplitude, and 1 for the other variables.

    It depends on no amplitude, so the Jacobian of dividing by it is triangular.
    """
    model = space.model_at(values)

    def of_entry(name: str, entry: Entry) -> Array:
        part, shape = entry.owner, np.shape(entry.value)
        if not (
            isinstance(part, Part) and entry.field == part.amplitude and part.elastic(entry.field)
        ):
            return jnp.ones(shape)
        mass = part.basis_integral(space.horizon)[..., 0]
        return jnp.broadcast_to(mass if np.shape(mass) == shape else mass.mean(), shape)

    found = flatten(map_entries(of_entry, model))
    if space.variable.shape != values.shape:  # fixed entries write to the end
        found = jnp.zeros(len(values) + 1).at[space.variable].max(found)[:-1]
    if space.marks is not None:
        found *= model.mark_effect.amount(space.marks[0]) @ space.marks[1]
    return jnp.where(jnp.asarray(space.per_child), found, 1.0)
