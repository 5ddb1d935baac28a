"""The posterior density with the parents summed out, for any model, as a pytree to compile over."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.bayes.space import Space
from hawkes_jax.events.padded import Padded, padded
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.compiling import quick_jit
from hawkes_jax.parameters import unflatten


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

        (flat, height), pull, allowed = jax.vjp(prior, point, has_aux=True)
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
