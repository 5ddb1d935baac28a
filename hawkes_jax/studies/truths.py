"""From a truth: the template that knows none of its values, and the values to judge by."""

from collections.abc import Mapping

import numpy as np

from hawkes_jax.estimation.estimates import B_VALUE, HEADLINES
from hawkes_jax.estimation.free import Fixed, FreeVector, relabelled
from hawkes_jax.estimation.names import select
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import Entry, entries, flatten, map_entries, unflatten


def blank(model: Model) -> Model:
    """The model's form, with what it shares between types. No value gives the truth away."""

    def forget(name: str, entry: Entry) -> Array:
        shape = np.shape(entry.value)
        unshared = entry.full_shape(model.n_types) == shape or model.n_types == 1
        if entry.value is None or (unshared and not entry.spec.optional):
            return None
        is_amplitude = entry.field == getattr(entry.owner, "amplitude", None)
        return np.full(shape, 0.1 / model.n_types if is_amplitude else entry.spec.start)

    form, marks = map_entries(forget, model), model.mark_effect
    if marks is None or marks.law is None:
        return form
    return form.rebuilt(marks=form.mark_effect.rebuilt(law=marks.law.blank()))


def held_at(model: Model, fixed: Fixed) -> Fixed:
    """Turn names alone into names with this model's values."""
    if fixed is None or isinstance(fixed, Mapping):
        return fixed
    values = {name: entry.value for name, entry in entries(model).items()}
    names = [fixed] if isinstance(fixed, str) else fixed
    return {name: select(values, name, model.labels) for name in names}


def true_values(truth: Model, template: Model, reorder: bool) -> dict[str, Array]:
    """The truth's values, under the names that mean the same in the template.

    Fits put like parts in order of time scale, and with `reorder` so does this.
    """
    if reorder:
        flat = flatten(truth)
        truth = unflatten(truth, relabelled(FreeVector(truth, np.arange(len(flat))), flat[None])[0])
    own, fitted = entries(truth), entries(template)
    values = {name: np.asarray(entry.value) for name, entry in own.items()}

    def alike(name: str) -> bool:
        common = own[name].field in ("baseline", "weight")
        return name in fitted and (common or type(own[name].owner) is type(fitted[name].owner))

    found = {name: value for name, value in values.items() if alike(name)}
    if "b" in (law := truth.mark_facts()):
        found[B_VALUE] = np.asarray(law["b"])
    derived = truth.derived(1.0) | (
        {"branching_ratio": truth.branching_ratio} if truth.branches else {}
    )
    return found | {name: np.asarray(derived[name]) for name in HEADLINES if name in derived}
