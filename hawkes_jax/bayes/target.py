"""The posterior density, in the unbounded coordinates that samplers move in."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.events.padded import Padded, padded
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.free import flats
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.numerics.xla import quick_jit
from hawkes_jax.parameters import unflatten

# --------------------------------------------------------------------------------------------------
# The free variables, their prior, and the unbounded coordinates in which samplers move them.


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
        softplus = xp.where(both, xp.logaddexp(0.0, point), 0.0)
        logs = xp.where(bounded, point - softplus, 0.0)
        values = edge + length * xp.where(bounded, xp.exp(logs), point)
        jacobian = (logs - softplus).sum()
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


# --------------------------------------------------------------------------------------------------
# The posterior density with the parents summed out, for any model, as a pytree to compile over.


class Tables(NamedTuple):
    """The tables of some receivers: the arrays that they share, and the others stacked."""

    receivers: Array
    shared: Any
    own: Any


def form_of(tree: Any) -> tuple:
    """What two pytrees must have in common to be stacked."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(np.shape, leaves))


def stacked(trees: list) -> Any:
    """Pytrees of one form as one, with a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def as_tables(model: Model, sample: Sample) -> list[Tables]:
    """The events as the model's fastest tables."""
    groups: dict[tuple, dict[int, Any]] = {}
    for receiver in range(model.n_types):
        table = model.table(sample, receiver)
        groups.setdefault(form_of(table), {})[receiver] = table
    found = []
    for group in groups.values():
        tables = list(group.values())
        same = jax.tree.map(lambda *leaves: all(x is leaves[0] for x in leaves), *tables)
        shared, own = zip(*(eqx.partition(x, same) for x in tables), strict=True)
        found.append(Tables(np.array(list(group)), shared[0], stacked(list(own))))
    return found


def as_buffers(sample: Sample, capacity: int) -> Padded:
    """The events in buffers, which suit short records and `vmap`."""
    paths = padded(sample.realisations, capacity)
    return paths if len(sample.starts) > 1 else jax.tree.map(lambda x: np.asarray(x[0]), paths)


class Target(eqx.Module):
    """A prior and events."""

    space: Space
    data: Padded | list[Tables]

    def _likelihood(self, flat: Array) -> tuple[Array, Array]:
        """With its gradient, which is taken inside the loop so that nothing is traced twice."""
        model, data = self.space.model, self.data
        if isinstance(data, Padded):
            return jax.value_and_grad(lambda x: unflatten(model, x).log_likelihood(data).sum())(
                flat
            )

        def add(shared: Any, total: tuple, row: tuple) -> tuple[tuple, None]:
            table = eqx.combine(shared, row[1])
            term = jax.value_and_grad(
                lambda x: unflatten(model, x).piece(row[0]).log_likelihood(table)
            )
            return jax.tree.map(jnp.add, total, term(flat)), None

        total = jnp.zeros(()), jnp.zeros_like(flat)
        for receivers, shared, own in data:
            if model.n_types == 1:
                return add(shared, total, (0, own))[0]
            total = lax.scan(functools.partial(add, shared), total, (receivers, own))[0]
        return total

    @jax.jit  # traced once, however many samplers and steps use it
    def slope(self, point: Array) -> tuple[Array, Array]:
        """The log density at a point, but for a constant, and its gradient; −inf where it fails."""

        def prior(point: Array) -> tuple[tuple[Array, Array], Array]:
            values, jacobian = self.space.outward(point)
            height = jacobian + self.space.log_priors(values).sum()
            return (self.space.flat(values), height), self.space.allows(values)

        vjp: Callable = jax.vjp  # its stubs refuse has_aux=True
        (flat, height), pull, allowed = vjp(prior, point, has_aux=True)
        value, gradient = self._likelihood(flat)
        (gradient,) = pull((gradient, jnp.ones(())))
        allowed &= jnp.isfinite(height + value + gradient.sum())
        return jnp.where(allowed, height + value, -jnp.inf), jnp.where(allowed, gradient, 0.0)


@functools.partial(quick_jit, static_argnames="batched")
def slopes(target: Target, points: Array, batched: bool) -> tuple[Array, Array]:
    """`slope` at [L, D] points, of L stacked targets or of a single one."""
    if batched:
        return jax.vmap(Target.slope)(target, points)
    return jax.tree.map(lambda x: x[None], target.slope(points[0]))
