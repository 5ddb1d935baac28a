"""Meitz and Teräsvirta's Lagrange multiplier tests of a fitted ACD model, with ACDm's terms."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import NANOSECONDS, Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.forecasting.arguments import model_of, prepared
from hawkes_jax.likelihood.acd import filtered
from hawkes_jax.likelihood.acd_forms import FormRecursion
from hawkes_jax.likelihood.durations import DurationTable, Run
from hawkes_jax.models.acd import inverse_expected
from hawkes_jax.models.durations import DurationModel
from hawkes_jax.numerics.arrays import Array, as_count, as_floats, bucket, is_traced, pad

NAMES = "remaining ACD", "smooth transition", "varying parameters"
_HIGHEST_ORDER = 8
_DEPENDENT = 1e-9  # a column of length 1 that adds less than this to the others adds nothing


def lm_tests(
    model: Any, events: Events | Sequence[Events], *, order: int = 2, times: Any = None
) -> Any:
    """Test whether an ACD model's ψ misses something. Returns a frame with a row for each test.

    "remaining ACD" adds lagged errors to ψ. "smooth transition" lets omega and alpha vary with the
    logarithm of the last duration, and "varying parameters" lets all three vary with time. The
    columns are `degrees` of freedom, and the `robust` and the `plain` statistic, each with its χ²
    `p_value`. The plain one needs errors of constant variance.

    Args:
        model: A fit of any form to these events, or a model with the values of such a fit.
        events: One realisation or a list. A fit's rule for ties is applied to them.
        order: The number of lagged errors, and the degree of the two polynomials.
        times: [N] numbers or dates at which the durations end, for the last test. The default is
            the events' own times. Give the clock's if the durations were adjusted beforehand, or
            times of day to look for a daily pattern.

    Notes:
        For ACD(r, q) at order K, the tests have K, 2rK and (1 + r + q)K degrees of freedom, or
        fewer where the form already has one of the added terms. The robust statistic holds under
        any law of the errors that has a variance.

    Example:
        >>> events = hj.simulate(hj.ACD(omega=0.1, alpha=0.1, beta=0.8), count=500)
        >>> hj.acd.lm_tests(hj.fit(hj.ACD(), events), events)["degrees"].tolist()
        [2, 4, 6]
    """
    import pandas as pd
    from scipy.stats import chi2

    source, model = model, model_of(model)
    if not isinstance(model, DurationModel):
        raise InputError(
            f"The Lagrange multiplier tests are for ACD models, and {model.title} is not one. "
            "Use hj.diagnose."
        )
    if is_traced(model, events):
        raise InputError("lm_tests cannot run inside jit, grad or vmap. Call it outside them.")
    if as_count(order, "order") > _HIGHEST_ORDER:
        raise InputError(f"order is {order}, above the limit of {_HIGHEST_ORDER}. Lower it.")
    surprises, own, *added = _regressors(model, prepared(source, events), order, times)
    # Only at the maximum of the exponential likelihood do the model's own columns explain nothing.
    balanced = model.errors.memoryless and (getattr(source, "variable", np.zeros(1)) >= 0).all()
    own = _basis(own)
    found = np.array([_statistics(surprises, own, x, bool(balanced)) for x in added])
    degrees, robust, plain = found.T
    columns = {"degrees": degrees.astype(int), "robust": robust}
    columns |= {"robust_p_value": chi2.sf(robust, degrees), "plain": plain}
    columns |= {"plain_p_value": chi2.sf(plain, degrees)}
    return pd.DataFrame(columns, pd.Index(NAMES, name="test"))


def _basis(columns: Array, beside: Array | None = None) -> Array:
    """Orthonormal columns for what these add to the orthonormal ones `beside` them."""
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns / np.where(lengths > 0, lengths, 1.0)
    if beside is not None:
        columns = columns - beside @ (beside.T @ columns)
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > _DEPENDENT]


def _statistics(surprises: Array, own: Array, added: Array, balanced: bool) -> tuple:
    """The degrees of freedom, and the robust and the plain statistic."""
    added = _basis(added, own)
    robust = (_basis(added * surprises[:, None]).sum(0) ** 2).sum()
    explained = ((surprises @ added) ** 2).sum() + balanced * ((surprises @ own) ** 2).sum()
    return added.shape[1], robust, explained / np.mean(surprises**2)


def _regressors(model: DurationModel, items: list[Events], order: int, times: Any) -> list[Array]:
    """[n] x / ψ − 1 for the scored durations; and the [n, columns] derivatives of log ψ in the
    model's parameters and in those that each test adds."""
    ends = [Run(x, None, len(x), np).stamps[1:-1] for x in items]
    (table, places), unpadded = model.queries(Sample(items), ends)
    row = unpadded(places.row)
    scored = np.ravel(table.scored)[row]
    if scored.sum() < (least := 10 * order * (1 + sum(model.order))):
        raise InputError(
            f"These tests need at least {least} durations, but there are only {scored.sum()}."
        )
    psi = 1 / np.ravel(inverse_expected(model.for_compiling().piece(0), table))[row]
    if not np.isfinite(psi).all():
        raise InputError(
            "The model's expected duration ψ is not positive on these events. Fit the model to "
            "them first."
        )
    clock = _own_times(items, ends) if times is None else _given_times(times, len(row))
    clock = (clock - clock[0]) / np.abs(clock - clock[0]).max()
    position = np.concatenate([np.arange(len(x)) for x in ends])
    size = bucket(len(row), 1024)
    whole = table._replace(
        durations=pad(np.ravel(table.durations)[row], size, psi[-1]),
        begins=None if table.begins is None else pad(np.ravel(table.begins)[row], size),
        high=np.asarray(len(row)),
    )
    columns = pad(psi, size, psi[-1]), pad(clock, size), pad(position, size)
    found = _derivatives(model.for_compiling().recursion(), whole, *columns, order)
    surprises = whole.durations[: len(row)] / psi - 1
    return [surprises[scored], *((np.asarray(x)[:, : len(row)] / psi).T[scored] for x in found)]


@functools.partial(jax.jit, static_argnames="order")
def _derivatives(
    recursion: FormRecursion,
    whole: DurationTable,
    psi: Array,
    clock: Array,
    position: Array,
    order: int,
) -> list[Array]:
    """[columns, N] derivatives of ψ, for all realisations laid end to end as one chunk."""
    (r, q), back, durations = recursion.form.order, recursion.back, whole.durations
    rows = recursion.rows(whole)
    used = rows.used & (recursion.ahead(position) >= recursion.lags)
    factors, gains = recursion.linearised(rows, psi)

    def response(terms: list[Array]) -> list[Array]:
        """Of ψ, to each of these terms on the right side of the recursion."""
        inflows: list[Array] = [jnp.where(used, gains * x, 0.0) for x in terms]
        firsts: list[Array] = [jnp.zeros(recursion.lags)] * len(terms)
        return filtered([jnp.where(used, x, 0.0) for x in factors], inflows, firsts)

    powers, latest = range(1, order + 1), [back(durations, j) for j in range(r)]
    remaining = [jnp.where(position >= order, jnp.roll(durations / psi, j), 0.0) for j in powers]
    smooth = [factor * jnp.log(x) ** k for x in latest for k in powers for factor in (1.0, x)]
    # The weights vary with ψ's response to the powers of time, which is nearly a multiple of them.
    trends = response([back(clock, 0) ** k for k in powers])
    weighted = [*latest, *(back(psi, j) for j in range(q))]
    varying = trends + response([x * recursion.ahead(y) for x in weighted for y in trends])
    own = response(list(recursion.pushes(rows, psi)))
    return [jnp.stack(x) for x in (own, remaining, response(smooth), varying)]


def _own_times(items: list[Events], ends: list[Array]) -> Array:
    """On one axis: by the dates of the realisations, or else with their windows end to end."""
    origins: list[Any] = [x.clock.origin for x in items]
    if None in origins:
        lengths = np.cumsum([0.0, *(x.end - x.start for x in items[:-1])])
        shifts = [before - x.start for before, x in zip(lengths, items, strict=True)]
    else:
        shifts = [(x - origins[0]) / NANOSECONDS[items[0].clock.unit or "s"] for x in origins]
    return np.concatenate([x + shift for x, shift in zip(ends, shifts, strict=True)])


def _given_times(times: Any, count: int) -> Array:
    if (dates := np.asarray(times)).dtype.kind in "Mm" and dates.size:
        times = (dates - dates.flat[0]) / np.timedelta64(1, "s")
    found = as_floats(times, "times")
    if found.shape != (count,) or not np.isfinite(found).all() or not np.ptp(found):
        raise InputError(
            f"times must be {count:,} finite times that are not all the same, one for each "
            f"duration. It has shape {found.shape}."
        )
    return found
