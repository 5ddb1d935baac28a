"""The posterior density, in the unbounded coordinates that samplers move in."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.events.padded import Padded, Ragged, capacity_for, padded
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.free import flats
from hawkes_jax.kernels.base import Part
from hawkes_jax.likelihood.piece import Batch, Piece
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.numerics.xla import quick_jit
from hawkes_jax.parameters import Entry, flatten, map_entries, unflatten

# --------------------------------------------------------------------------------------------------
# The free variables, their prior, and the unbounded coordinates in which samplers move them.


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


class Columns(eqx.Module):
    """The R realisations of each of L posteriors, for the model's scan over many paths.

    The arrays of `paths` are transposed, to [C, L × R], as that scan reads them.
    """

    paths: Padded
    longest: Array  # [L × R]
    history: bool = eqx.field(static=True)
    joined: bool = eqx.field(static=True)


def as_columns(samples: Sequence[Sample], capacity: int, marked: bool) -> Columns:
    """From samples with the same number of realisations."""
    paths = padded([x for sample in samples for x in sample.realisations], capacity)
    marks = np.zeros(paths.times.shape) if paths.marks is None else paths.marks
    paths = dataclasses.replace(paths, marks=marks if marked else None)
    spans = np.max(paths.times - paths.times[:, :1], 1, where=paths.used, initial=0.0)
    longest = spans.reshape(len(samples), -1).max(1).repeat(len(spans) // len(samples))
    history = not all(sample.scored.all() for sample in samples)
    return Columns(_transposed(paths), np.where(longest > 0, longest, 1.0), history, False)


def as_stretches(sample: Sample, count: int) -> Columns:
    """One record with no history and no marks, cut at events into stretches of about equal size."""
    times, types = sample.times, sample.types if sample.n_types > 1 else None
    cuts = times[len(times) * np.arange(1, count) // count]
    lengths = np.diff(times.searchsorted(cuts), prepend=0, append=len(times))
    windows = np.append(sample.starts, cuts), np.append(cuts, sample.ends)
    stretches = Ragged(times, types, None, lengths, *windows, sample.n_types)
    paths = padded(stretches, capacity_for(lengths.max() + 1))
    return Columns(_transposed(paths), np.ones(count), False, True)


def _transposed(paths: Padded) -> Padded:
    return jax.tree.map(lambda x: np.ascontiguousarray(x.T), paths)


def _of_columns(models: Model, data: Columns, vectors: Array) -> tuple[Array, Array]:
    """The log-likelihoods of L stacked models at their flat vectors, with the gradients."""
    count, runs = len(vectors), len(data.longest) // len(vectors)
    batch = Batch(jax.tree.map(jnp.transpose, data.paths), data.longest, data.history, data.joined)
    models, vectors = jax.tree.map(lambda x: x.repeat(runs, 0), (models, vectors))

    def add(total: tuple, receiver: Array | int) -> tuple[tuple, None]:
        def piece(model: Model, flat: Array) -> Piece:
            return unflatten(model, flat).piece(receiver)

        pieces = jax.vmap(piece)(models, vectors)
        value, gradient = models.batch_gradient(pieces, batch)
        entries = jax.vmap(lambda model, flat: flatten(piece(model, flat)))
        (gradient,) = jax.vjp(functools.partial(entries, models), vectors)[1](gradient)
        return (total[0] + value, total[1] + gradient), None

    total, size = (jnp.zeros(len(vectors)), jnp.zeros_like(vectors)), data.paths.n_types
    total = (add(total, 0) if size == 1 else lax.scan(add, total, jnp.arange(size)))[0]
    return jax.tree.map(lambda x: x.reshape(count, runs, *x.shape[1:]).sum(1), total)


def _of_one(model: Model, data: Padded | list[Tables], flat: Array) -> tuple[Array, Array]:
    """The same for one model. The gradient is taken inside the loop, so nothing is traced twice."""
    if isinstance(data, Padded):
        return jax.value_and_grad(lambda x: unflatten(model, x).log_likelihood(data).sum())(flat)

    def add(shared: Any, total: tuple, row: tuple) -> tuple[tuple, None]:
        table = eqx.combine(shared, row[1])
        term = jax.value_and_grad(lambda x: unflatten(model, x).piece(row[0]).log_likelihood(table))
        return jax.tree.map(jnp.add, total, term(flat)), None

    total = jnp.zeros(()), jnp.zeros_like(flat)
    for receivers, shared, own in data:
        if model.n_types == 1:
            return add(shared, total, (0, own))[0]
        total = lax.scan(functools.partial(add, shared), total, (receivers, own))[0]
    return total


def over_rows(function: Callable, *stacks: Any) -> Any:
    """`jax.vmap`, which a single row goes without: it would run both sides of every branch."""
    if len(jax.tree.leaves(stacks[-1])[0]) > 1:
        return jax.vmap(function)(*stacks)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], stacks)))


class Target(eqx.Module):
    """L posteriors: stacked priors, and events. Tables are shared by all, and buffers stacked."""

    spaces: Space
    data: Columns | Padded | list[Tables]

    def _likelihoods(self, vectors: Array) -> tuple[Array, Array]:
        models, data = self.spaces.model, self.data
        if isinstance(data, Columns):
            return _of_columns(models, data, vectors)
        if isinstance(data, Padded):
            return over_rows(_of_one, models, data, vectors)
        return over_rows(lambda model, flat: _of_one(model, data, flat), models, vectors)

    def slopes(self, points: Array) -> tuple[Array, Array]:
        """The log densities at [L, D] points, but for constants, and their gradients.

        Where either is not finite, they are −inf and 0.
        """

        def prior(space: Space, point: Array) -> tuple[tuple[Array, Array], Array]:
            values, jacobian = space.outward(point)
            height = jacobian + space.log_priors(values).sum()
            return (space.flat(values), height), space.allows(values)

        vjp: Callable = jax.vjp  # its stubs refuse has_aux=True
        priors = functools.partial(over_rows, prior, self.spaces)
        (vectors, heights), pull, allowed = vjp(priors, points, has_aux=True)
        values, gradients = self._likelihoods(vectors)
        heights, (gradients,) = heights + values, pull((gradients, jnp.ones(len(points))))
        allowed &= jnp.isfinite(heights + gradients.sum(1))
        return jnp.where(allowed, heights, -jnp.inf), jnp.where(allowed[:, None], gradients, 0.0)
