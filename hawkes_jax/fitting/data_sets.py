"""The data of a batch of fits, and the compiled functions that score it.

One data set is cut into chunks, which suits any length. Many short ones stay on the device in
buffers of one size, and are scored a tile at a time. The optimiser cannot tell the two apart.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.events.padded import Padded
from hawkes_jax.events.sample import Sample
from hawkes_jax.likelihood.chunks import Halves, filled_rows, halves
from hawkes_jax.likelihood.etas import curvature_in_threads
from hawkes_jax.likelihood.linear import Probe
from hawkes_jax.likelihood.piece import Batch, Piece, piece_rows
from hawkes_jax.models.base import Model
from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array, add_up, bucket, is_traced, namespace
from hawkes_jax.numerics.batches import in_tiles, take
from hawkes_jax.numerics.xla import quick_jit, tuned_jit
from hawkes_jax.parameters import flatten, unflatten


class DataSets(abc.ABC):
    """S data sets, each with a complete model of one form.

    Methods take n rows: the number of a data set, a receiving type, and the flat vector of its
    piece. In a trace a data set of −1 is idle.
    """

    sample: Sample | None = None
    """The events, if there is one data set and it is on the host."""

    @abc.abstractmethod
    def curvature(self, sets: Array, receivers: Array, vectors: Array) -> Array:
        """[n, ...] each piece's packed `Curvature`."""

    @abc.abstractmethod
    def probe(
        self, sets: Array, receivers: Array, vectors: Array, decays: Array
    ) -> tuple[Probe, Array]:
        """The sums of the score test at [n, G] decays, and the [n, M, G] exposure of its trials."""

    @abc.abstractmethod
    def apply(self, function: Callable[[Model], Any], sets: Array, flats: Array) -> Any:
        """`function` of each data set's model, with these flat vectors. It is compiled once."""


@quick_jit
def packed_curvature(vector: Array, piece: Piece, table: Any) -> Array:
    """Log-likelihood of one receiving type, with its gradient and Hessian, as one array."""
    return unflatten(piece, vector).curvature(table).packed()


@quick_jit
def _probe(vector: Array, piece: Any, table: Any, decays: Array) -> Probe:
    return unflatten(piece, vector).probe(table, decays)


@quick_jit
def _trial_exposure(vector: Array, piece: Any, table: Any, decays: Array) -> Array:
    return unflatten(piece, vector).trial_exposure(table, decays)


@functools.partial(quick_jit, static_argnames="function")
def _of_model(function: Callable, model: Model, flat: Array) -> Any:
    return function(unflatten(model, flat))


_LONG = 2**17  # events, from which a pass is worth two threads
_COMPILED: set[tuple] = set()  # the forms of the pieces and tables that have been seen


def _stacked(rows: list) -> Any:
    return jax.tree.map(lambda *x: np.asarray(x[0])[None] if len(x) == 1 else np.array(x), *rows)


class OneDataSet(DataSets):
    """Any number of realisations, as the model's own tables."""

    sample: Sample

    def __init__(self, model: Model, sample: Sample) -> None:
        self.model, self.sample = model, sample
        self._inputs: dict[int, tuple[Piece, Any]] = {}
        self._others: dict[Sample, OneDataSet] = {}
        self.last_probes: dict[int, tuple[Array, tuple]] = {}
        """For each receiver, the vector of its latest score test, and that test's sums."""

    def on(self, sample: Sample) -> "OneDataSet":
        """The same model's tables for other events, such as a part of these."""
        return self._others.setdefault(sample, OneDataSet(self.model, sample))

    def inputs(self, receiver: int) -> tuple[Any, Any]:
        """One receiving type's piece and table."""
        if receiver not in self._inputs:
            # A large array moves to the device once. A small one is quicker to send each time.
            piece = self.model.piece(receiver)
            piece = jax.tree.map(lambda x: jax.device_put(x) if np.size(x) > 256 else x, piece)
            self._inputs[receiver] = piece, self.model.table(self.sample, receiver)
        return self._inputs[receiver]

    def _halves(self, piece: Any, table: Any, vector: Array) -> Halves | None:
        """The two halves of a long record, if the kernel forgets soon enough to allow them."""
        if len(self.sample.times) < _LONG or not getattr(piece, "has_columns", False):
            return None
        found = self.sample.once(("halves", piece.marks is None), lambda: halves(table))
        reach = max((part.reach for part in unflatten(piece, vector).parts), default=0.0)
        return found if found is not None and reach <= found.memory else None

    def compile_ahead(self, receiver: int, vector: Array, grid_size: int | None) -> None:
        """Compile on another core what a fit will need after its first steps.

        Args:
            grid_size: Of the score test, if these are the events that are searched first. If None,
                the search begins on a part of them, and their own steps come later.
        """
        inputs = self.inputs(receiver)
        split = self._halves(*inputs, vector)
        steps = inputs if split is None else (inputs[0], split.tables[0])
        leaves, structure = jax.tree.flatten(steps)
        if (form := (structure, grid_size, *map(np.shape, leaves))) in _COMPILED:
            return
        _COMPILED.add(form)
        if grid_size is None:
            packed_curvature.compile_ahead(vector, *steps)
        for function in (_probe, _trial_exposure) if grid_size else ():
            function.compile_ahead(vector, *inputs, np.ones(grid_size))
        if self.model.branches and self.sample.amounts is None:  # for the self-check
            piece_rows.compile_ahead(*steps, "intensity")

    def curvature(self, sets: Array, receivers: Array, vectors: Array) -> Array:
        pairs = zip(vectors, receivers.tolist(), strict=True)
        score = curvature_in_threads if self.model.sums_pairs else self._curvature
        return np.array([score(vector, *self.inputs(i)) for vector, i in pairs])

    def _curvature(self, vector: Array, piece: Piece, table: Any) -> Array:
        if (split := self._halves(piece, table, vector)) is None:
            return packed_curvature(vector, piece, table)
        each = functools.partial(packed_curvature, vector, piece)
        return add_up(workers.in_threads(lambda x: np.asarray(each(x)), split.tables))

    def intensity(self, receiver: int, piece: Piece) -> Array:
        """A linear piece's intensity at each row of its table."""
        table = self.inputs(receiver)[1]

        def at_rows(table: Any) -> Array:
            return filled_rows(table, piece_rows(piece, table, "intensity"))

        if (split := self._halves(piece, table, flatten(piece))) is None:
            return at_rows(table)
        early, late = workers.in_threads(at_rows, split.tables)
        return np.concatenate([early, late[split.overlap :]])

    def probe(
        self, sets: Array, receivers: Array, vectors: Array, decays: Array
    ) -> tuple[Probe, Array]:
        found = []
        for vector, receiver, grid in zip(vectors, receivers.tolist(), decays, strict=True):
            arguments = vector, *self.inputs(receiver), grid
            sums, exposure = _probe(*arguments), functools.partial(_trial_exposure, *arguments)
            fixed = self.model.mark_effect is None  # the marks' parameters move it
            key = "trials", grid.tobytes(), self.model.branches
            found.append((sums, self.sample.once(key, exposure) if fixed else exposure()))
            self.last_probes[receiver] = vector, found[-1]
        return _stacked(found)

    def apply(self, function: Callable[[Model], Any], sets: Array, flats: Array) -> Any:
        model = self.model.for_compiling()
        return _stacked([_of_model(function, model, flat) for flat in flats])


class ManyDataSets(DataSets):
    """[S, R, C] paths, of R realisations each, with a stacked model for each data set.

    Args:
        history: Whether any event may come before its window.
    """

    def __init__(self, models: Model, paths: Padded, history: bool) -> None:
        self.history, self.costs = history, paths.lengths.max(1)
        self.width = take(models, 0).batch_width(history)
        if self.width >= 64 and paths.times.shape[-1] < 2048:  # or calls would be much of the cost
            self.width *= 2
        if not workers.on_cpu():  # where a pass costs about the same for any number of paths
            self.width = len(self.costs) if self.width > 1 else min(len(self.costs), 256)
        # Flat lists pass into a compiled call several times as fast as the pytrees.
        held = models, paths
        self.held, self.structure = jax.tree.flatten(held)
        self.of_models: Any = jax.tree.structure(models)
        if not is_traced(self.held):
            self.held, self.costs = jax.device_put(self.held), np.asarray(self.costs)

    def _each(
        self, function: Callable, sets: Array, *columns: Array, width: int, held: list
    ) -> Any:
        def of_tile(tile: tuple) -> Any:
            return function(_take(held, tile[0]), *tile[1:])

        xp = namespace(sets, columns)
        costs = xp.where(sets < 0, -1, xp.asarray(self.costs)[sets])
        return in_tiles(of_tile, (sets, *columns), costs, width)

    def curvature(self, sets: Array, receivers: Array, vectors: Array) -> Array:
        return self._scored(sets, receivers, vectors)

    def probe(
        self, sets: Array, receivers: Array, vectors: Array, decays: Array
    ) -> tuple[Probe, Array]:
        return self._scored(sets, receivers, vectors, decays)

    def apply(self, function: Callable[[Model], Any], sets: Array, flats: Array) -> Any:
        form, width = self.of_models, min(bucket(len(self.costs)), 1024)
        of_tile = functools.partial(_of_models, function, form)
        return self._each(of_tile, sets, flats, width=width, held=self.held[: form.num_leaves])

    def _scored(self, *rows: Array) -> Any:
        of_tile = functools.partial(_score_tile, self.structure, history=self.history)
        return self._each(of_tile, *rows, width=self.width, held=self.held)


_take = jax.jit(take)


@functools.partial(quick_jit, static_argnames=("function", "structure"))
def _of_models(function: Callable, structure: Any, leaves: list, flats: Array) -> Any:
    models = jax.tree.unflatten(structure, leaves)
    return jax.vmap(lambda model, flat: function(unflatten(model, flat)))(models, flats)


@functools.partial(tuned_jit, static_argnames=("structure", "history"))
def _score_tile(
    structure: Any,
    leaves: list,
    receivers: Array,
    vectors: Array,
    decays: Array | None = None,
    *,
    history: bool,
) -> Any:
    """The packed curvature for each data set of a tile; or with `decays`, the score test's sums."""
    models, paths = jax.tree.unflatten(structure, leaves)
    paths, runs = paths.with_types(), paths.lengths.shape[1]
    last = jnp.max(paths.times - paths.times[..., :1], (1, 2), where=paths.used, initial=0.0)
    own = models, receivers, vectors, decays, jnp.where(last > 0, last, 1.0)
    models, receivers, vectors, decays, longest = jax.tree.map(lambda x: x.repeat(runs, 0), own)
    paths = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), paths)
    pieces = jax.vmap(lambda model, i, x: unflatten(model.piece(i), x))(models, receivers, vectors)

    def of_path(row: tuple) -> Any:
        model, receiver, piece, path, decays = row
        table = model.traced_table(path.with_padding(), path.lengths, receiver)
        if decays is None:
            return piece.curvature(table).packed()
        return piece.probe(table, decays), piece.trial_exposure(table, decays)

    rows, batch = (models, receivers, pieces, paths, decays), Batch(paths, longest, history)
    if take(models, 0).batch_width(history) == 1:
        found = lax.map(of_path, rows) if workers.on_cpu() else jax.vmap(of_path)(rows)
    elif decays is None:
        found = models.batch_curvature(pieces, batch).packed()
    else:
        found = models.batch_probe(pieces, batch, decays)
    return jax.tree.map(lambda x: x.reshape(-1, runs, *x.shape[1:]).sum(1), found)
