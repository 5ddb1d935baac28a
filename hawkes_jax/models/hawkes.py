"""The linear Hawkes process."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.kernels.base import Excitation
from hawkes_jax.kernels.part import Part
from hawkes_jax.models.additive import as_kernel
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.linear import LinearModel
from hawkes_jax.models.marks import Marks
from hawkes_jax.numerics.arrays import Array, as_floats, is_traced
from hawkes_jax.parameters import parameter


class Hawkes(LinearModel):
    """Events that trigger more events: λ_i(t) = baseline_i + Σ φ_ij(t − t_k) over earlier events.

    Args:
        baseline: Events without a parent, per unit of time: a number, [M], or a moving baseline.
        kernel: φ, one kernel or a sum of them. The default is `Exponential()`.
        marks: `Marks(...)`, if an event's mark scales its offspring, as in ETAS.
        initial_intensity: The intensity at the window's start, a number or [M]. It relaxes to
            the baseline at the slowest decay of the type's effect on itself.
        n_types: The number of types, where no shape shows it.
        labels: The names of the types.

    Values left out make this a template for `fit`.

    Example:
        >>> model = hj.Hawkes(baseline=1.0, kernel=hj.Exponential(weight=0.5, decay=2.0))
        >>> float(model.branching_ratio)
        0.5
    """

    kernel: Excitation = None  # type: ignore[assignment]
    initial_intensity: Array = parameter("nonnegative", time=-1, optional=True)
    marks: Marks | None = None

    def __init__(
        self,
        baseline: Any = None,
        kernel: Excitation | None = None,
        *,
        marks: Marks | None = None,
        initial_intensity: Any = None,
        n_types: int | None = None,
        labels: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(marks, Marks | None):
            raise InputError(
                f"marks must be hj.Marks(...), not {marks!r}. The values go in the events."
            )
        self._set_baseline(baseline)
        self.kernel, self.marks, self.initial_intensity = as_kernel(kernel), marks, None
        if initial_intensity is not None:
            relaxes = all(part.relaxes for part in self.parts)
            if isinstance(baseline, Baseline) or not relaxes:
                raise InputError(
                    "initial_intensity needs a constant baseline and exponential kernels. "
                    "Otherwise, give the earlier events as history."
                )
            self.initial_intensity = as_floats(initial_intensity, "initial_intensity")
        self._settle_types(n_types, labels)
        self._check_signs()

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.kernel.parts

    @property
    def mark_effect(self) -> Any:
        return self.marks

    def settled(self) -> Self:
        return self.rebuilt(initial_intensity=None)

    def mark_facts(self) -> dict[str, Any]:
        if self.marks is None:
            return {}
        return self.marks.complete_law.facts() | {"reference": self.marks.reference}

    def completed(self, sample: Sample) -> Self:
        model = super().completed(sample)
        return model if model.marks is None else model.rebuilt(marks=model.marks.completed(sample))

    def check(self) -> None:
        super().check()
        self._check_signs()

    def _check_signs(self) -> None:
        for prefix, part in self.named_parts.items():
            values = getattr(part, part.amplitude)
            if values is not None and not is_traced(values) and np.min(values) < 0:
                raise InputError(
                    f"{prefix}{part.amplitude} must not be negative, but holds {np.min(values)}: "
                    "the intensity of a linear Hawkes process would fall below zero. "
                    "For inhibition, use hj.NonlinearHawkes."
                )

    def lower_limit(self, name: str) -> float:
        amplitudes = {prefix + part.amplitude for prefix, part in self.named_parts.items()}
        return 0.0 if name in amplitudes else super().lower_limit(name)
