"""ETAS in space and time."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np

from hawkes_jax.baselines.smoothed import Smoothed
from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.events import Events, annotated, taken
from hawkes_jax.events.incompleteness import Incompleteness
from hawkes_jax.events.region import Region
from hawkes_jax.events.sample import Sample
from hawkes_jax.kernels.base import Excitation
from hawkes_jax.kernels.power_law import PowerLaw
from hawkes_jax.kernels.spatial import SpatialKernel, SpatialPowerLaw
from hawkes_jax.likelihood import etas
from hawkes_jax.likelihood.pairs import Pairs, pair_sums_in_threads, pairs_of, sources_kept
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.magnitudes import GutenbergRichter
from hawkes_jax.models.marks import Marks
from hawkes_jax.numerics.arrays import Array, is_traced, pad
from hawkes_jax.numerics.xla import on_device, quick_jit
from hawkes_jax.parameters import unchecked

_POWER_LAW, _MAGNITUDES = SpatialPowerLaw(), Marks(law=GutenbergRichter())
_CHECKED = 1024  # events at which sampled sums are held to the exact ones


class ETAS(Hawkes):
    """Events that trigger more events near them, all of one type:

        λ(t, x) = baseline × u(x) + Σ φ(t − t_j) exp(alpha (m_j − reference)) f(x − x_j, m_j)

    `ETAS()` is the usual template for earthquakes. Its `intensity` and `compensator` are those of
    the whole region.

    Args:
        baseline: Events without a parent in the region, per unit of time; or a moving baseline.
        kernel: φ, any kernel or a sum of them. The default is `PowerLaw.raw()`, Omori's law.
        space: f, a `SpatialPowerLaw` or a `SpatialGaussian`. With None, only times are modelled.
        marks: By default, magnitudes with a Gutenberg–Richter law; None for events with no marks.
        region: Left out, a fit takes the events' own, or else the rectangle around them.
        background: u, a density on the region: None for uniform, or `Smoothed()`.
        integrate: "region" counts only the children that fall inside. "plane" counts all, as some
            programs do, which lowers the productivity where many fall outside.
        incompleteness: `Incompleteness()` corrects for the events missed after large shocks.

    Example:
        >>> crime = hj.ETAS(
        ...     2.0, hj.Exponential(0.5, 1.0), hj.SpatialGaussian(d=0.01), marks=None,
        ...     region=hj.Region("0,0 10,0 10,10 0,10"),
        ... )
        >>> hj.simulate(crime, end=50.0).locations.shape[1]
        2
    """

    space: Any = None
    region: Any = eqx.field(static=True, default=None)
    background: Any = eqx.field(static=True, default=None)
    integrate: str = eqx.field(static=True, default="region")
    incompleteness: Any = eqx.field(static=True, default=None)
    initial_intensity: None = eqx.field(static=True, init=False, default=None)
    n_types: int = eqx.field(static=True, init=False, default=1)
    labels: None = eqx.field(static=True, init=False, default=None)

    sums_pairs: ClassVar[bool] = True

    def __init__(
        self,
        baseline: Any = None,
        kernel: Excitation | None = None,
        space: SpatialKernel | None = _POWER_LAW,
        *,
        marks: Marks | None = _MAGNITUDES,
        region: Region | None = None,
        background: Smoothed | None = None,
        integrate: str = "region",
        incompleteness: Incompleteness | None = None,
    ) -> None:
        self.space = None
        super().__init__(baseline, PowerLaw.raw() if kernel is None else kernel, marks=marks)
        for name, value, kind, example in (
            ("space", space, SpatialKernel, "hj.SpatialPowerLaw() or hj.SpatialGaussian()"),
            ("region", region, Region, "hj.Region(corners)"),
            ("background", background, Smoothed, "hj.Smoothed(), or None for a uniform one"),
            ("incompleteness", incompleteness, Incompleteness, "hj.Incompleteness()"),
        ):
            if value is not None and not isinstance(value, kind):
                raise InputError(f"{name} must be {example}, not {value!r}.")
        require_choice("integrate", integrate, ("region", "plane"))
        if self.n_types not in (None, 1):
            raise InputError("ETAS has one type of event. Give it a number for each value.")
        if space is None and (region or background):
            raise InputError("A region or a background needs a spatial kernel. Give space= too.")
        gamma = getattr(space, "gamma", None)
        if marks is None and gamma is not None:
            raise InputError(
                "gamma makes the spatial kernel's size grow with the mark. Give marks=, or leave "
                "gamma out."
            )
        if space is not None and marks is not None and space.d is None and gamma is None:
            space = space.rebuilt(gamma=np.zeros(()))
        if incompleteness and not isinstance(getattr(marks, "law", None), GutenbergRichter):
            raise InputError("incompleteness needs hj.Marks(law=hj.GutenbergRichter()). Give that.")
        self.space, self.region, self.background = space, region, background
        self.integrate, self.incompleteness = integrate, incompleteness
        if incompleteness and incompleteness.b is None and not is_traced(marks):
            self.incompleteness = self._with_the_law(incompleteness)

    def _with_the_law(self, rule: Incompleteness) -> Incompleteness:
        law = self.mark_effect.law
        step = law.step or (None if law.b is None else 0.0)
        return dataclasses.replace(rule, threshold=law.threshold, b=law.b, step=step)

    @property
    def scored_data(self) -> str:
        rule = self.incompleteness
        above = (
            f" above a threshold of offset {rule.offset:g}, slope {rule.slope:g}" if rule else ""
        )
        return ("times" if self.space is None else "times and locations") + above

    def observed(self, realisations: list[Events]) -> list[Events]:
        if is_traced(realisations):
            self.require_state("A trace of events")
        if realisations[0].n_types > 1:
            raise InputError("ETAS has one type of event. Leave out the types (--type).")
        if self.space is None:
            realisations = super().observed(realisations)
        else:
            region = self._region_of(realisations)
            realisations = [x if x.region else x.replace(region=region) for x in realisations]
        if self.marks is not None:
            realisations = [x if len(x) else x.replace(marks=[]) for x in realisations]
        rule = self.incompleteness
        marks = [x.marks for x in realisations if x.marks is not None and len(x)]
        if rule is not None and rule.b is None and marks:  # the rest does not need the b-value
            law = self.mark_effect.law.completed(*[np.hstack(marks)] * 2)
            rule = dataclasses.replace(rule, threshold=law.threshold, step=law.step)
        return [annotated(events, _incompleteness=rule) for events in realisations]

    def realisations(self, events: Any) -> list[Events]:
        items = super().realisations(events)
        if self.background is not None and (self.background.weights is None or not self.region):
            raise InputError("The smoothed background has no events yet. Use hj.fit(...).model.")
        return items

    def _region_of(self, realisations: list[Events]) -> Region:
        if any(x.locations is None and len(x) for x in realisations):
            raise InputError(
                f"{self.title} needs the events' locations. Give them locations= (--longitude and "
                "--latitude, or --x and --y), or give the model space=None."
            )
        regions = {x.region for x in realisations} | {self.region}
        if len(regions := regions - {None}) > 1:
            raise InputError(
                f"The model and the events must share one region, but there are {len(regions)}: "
                f"{' and '.join(sorted(map(repr, regions))[:2])}. Give them one (--region)."
            )
        located = [x.locations for x in realisations if x.locations is not None]
        if not (regions or located):
            raise InputError(f"{self.title} has no region for its events. Give it region=.")
        region: Any = regions.pop() if regions else Region.around(np.concatenate(located))
        if sum(map(len, located)) > 20 and not region.holds(np.concatenate(located)).any():
            raise InputError(
                f"No event lies inside {region!r}. Give its corners in the events' coordinates, "
                "with x or the longitude first."
            )
        return region

    def _background_for(self, rates: Array) -> Array:
        return rates / 2

    def _starting_rate(self, sample: Sample, rates: Array) -> Array | float:
        return 1 / _close_pairs(sample)[0]

    def completed(self, sample: Sample) -> Self:
        model = super().completed(sample).rebuilt(region=sample.region, labels=None)
        if self.space is not None and self.space.d is None:
            model = model.rebuilt(space=model.space.rebuilt(d=np.array(_close_pairs(sample)[1])))
        if self.background is not None:
            model = model.rebuilt(background=self.background.started(sample))
        if self.incompleteness is not None:
            model = model.rebuilt(incompleteness=model._with_the_law(self.incompleteness))
        return model

    def with_weights(self, weights: Array) -> Self:
        """With these probabilities of being background in its smoothed background."""
        return self.rebuilt(background=dataclasses.replace(self.background, weights=weights))

    def for_compiling(self) -> Self:
        return super().for_compiling().rebuilt(region=None, background=None, incompleteness=None)

    def exponentials(self) -> None:
        return None

    @property
    def noise(self) -> float:
        return 0.0

    def batch_width(self, history: bool) -> int:
        return 1

    def state(self, events: Events, room: int = 256, count: Array | None = None) -> Any:
        return self.require_state("state")

    def traced_along(self, what: str, events: Events, times: Array) -> Any:
        return self.require_state(f"In a trace, {what}", "Call it outside jit, grad and vmap.")

    # The log-likelihood, and the sums behind it.

    def piece(self, receiver: Array | int) -> Any:
        row = super().piece(0)
        fields = {"marks": row.marks, "space": self.space}
        return unchecked(
            etas.PairPiece, baseline=row.baseline, kernels=row.parts, exact=self.exact, **fields
        )

    def densities(self, sample: Sample) -> Array:
        """[N] u at each event. Outside the region, its formula is continued."""
        if self.background is None:
            return np.full(len(sample.times), 1.0 if self.space is None else 1 / self.region.area)
        if sample.cache.get("smoothed", [None])[0] is not self.background:
            found = self.background.density(self.region, sample.points)
            sample.cache["smoothed"] = self.background, found
        return sample.cache["smoothed"][1]

    def table(self, sample: Sample, receiver: int) -> Any:
        if self.space is not None and self.region is None:
            return self.rebuilt(region=sample.region).table(sample, receiver)
        kept, rule = sources_kept(sample, self.exact), self.incompleteness
        in_region = self.space is not None and self.integrate == "region"
        table = sample.once(
            ("pairs", kept, in_region, rule), lambda: etas.table_of(sample, kept, in_region, rule)
        )
        return table._replace(density=pad(self.densities(sample)[sample.scored], len(table.scored)))

    def _amounts(self, sample: Sample, table: etas.Table) -> Array:
        return np.asarray(_inside(self.piece(0), table))[: len(sample.times)]

    def expected_children(self, sample: Sample) -> Array:
        """[N + 1] those of each event in its window, anywhere; and then the background events."""
        piece, table = self.piece(0), self.table(sample, 0)._replace(radial=None)
        children = np.asarray(piece.factors(table)[0].children(table))[: len(sample.times)]
        children = np.maximum(children, 0.0) * self._amounts(sample, table)
        return np.append(children, piece.immigrants(table))

    def with_the_missed(self, events: Events) -> Events:
        """A past to simulate from, whose marks are raised to stand for the missed events too."""
        marks: Any = self.marks
        if self.incompleteness is None or not len(events) or marks.alpha < 0.1:
            return events
        sample = Sample([events])
        amounts = self._amounts(sample, self.table(sample, 0)._replace(radial=None))[~sample.hidden]
        return taken(events, ~sample.hidden, marks=marks.reference + np.log(amounts) / marks.alpha)

    def queries(self, sample: Sample, times: Sequence[Array]) -> tuple[Any, Callable]:
        amounts = self._amounts(sample, self.table(sample, 0))
        table, rows = etas.queries_of(sample, amounts, times, self.incompleteness)
        return table, lambda found: np.asarray(found)[rows]

    def triggered(self, sample: Sample, pairs: Pairs) -> Array:
        """The sum over the earlier events, at each target of `pairs`."""
        in_time, in_space = self.piece(0).factors(self.table(sample, 0))
        return pair_sums_in_threads(in_time, in_space, pairs, 0)[()]

    def untriggered(self, sample: Sample) -> Array:
        """[N] baseline × u at each event."""
        starts = sample.starts.repeat(np.diff(sample.offsets))
        return np.asarray(self.piece(0).background.rate(sample.times, starts)) * self.densities(
            sample
        )

    def background_probabilities(self, sample: Sample) -> Array:
        """[N] that each event has no parent, history and events outside included."""
        kept, every = sources_kept(sample, self.exact), np.arange(len(sample.times))
        pairs = sample.once(("every", kept), lambda: on_device(pairs_of(sample, every, kept)))
        own = self.untriggered(sample)
        return own / np.maximum(own + self.triggered(sample, pairs)[every], 1e-300)

    def inexact(self, sample: Sample) -> list[str]:
        if is_traced(self):
            return []
        return self._out_of_range(sample) + self._sampling_error(sample) + self._repeats(sample)

    def _sampling_error(self, sample: Sample) -> list[str]:
        if (kept := sources_kept(sample, self.exact)) is None:
            return []
        (scored,) = np.nonzero(sample.scored)
        chosen = scored[np.linspace(0, len(scored) - 1, _CHECKED).astype(int)]
        sampled, exact = (
            self.untriggered(sample)[chosen] + self.triggered(sample, pairs_of(sample, chosen, x))
            for x in (kept, None)
        )
        error = float(np.sqrt(np.mean(np.log(sampled / exact) ** 2)))
        total = error * len(scored) ** 0.5 + error**2 * len(scored) / 2
        return [
            f"The catalogue is so large that distant pairs of events were sampled. At {_CHECKED:,} "
            f"events that were summed exactly, the intensity is off by {error:.2%} (root mean "
            f"square), so the log-likelihood is off by about {total:.2g}. exact=True (--exact) "
            "sums every pair."
        ]

    def _repeats(self, sample: Sample) -> list[str]:
        """At a distance of 0, the likelihood grows without limit as the kernel narrows."""
        from scipy.spatial import KDTree

        if self.space is None or len(sample.times) < 3:
            return []
        distinct = np.unique(sample.points, axis=0)
        if (repeats := len(sample.times) - len(distinct)) < 0.01 * len(sample.times):
            return []
        spacing = np.quantile(KDTree(distinct).query(distinct, [2])[0], 0.05, method="lower")
        least = None if sample.marks is None else sample.marks.min()
        if (width := self.space.size(self.marks, least) ** 0.5) > spacing / 4:
            return []
        return [
            f"{repeats:,} events repeat an earlier location, and the spatial kernel's width, "
            f"{width:.2g}, is below the spacing of the locations, {spacing:.2g}. It describes "
            "their rounding, and not the triggering. Spread each location over its rounding error "
            'first, or fix "space.d".'
        ]


@quick_jit
def _inside(piece: etas.PairPiece, table: etas.Table) -> Array:
    return piece.factors(table)[1].inside(table)


def _close_pairs(sample: Sample) -> tuple[float, float]:
    """A typical lag and squared distance from a likely parent, as starts for a fit.

    Those are the earlier events that are nearest in lag × r².
    """
    mean_gap = sample.duration / sample.counts.sum()
    if sample.locations is None:
        return mean_gap, 1.0
    (scored,) = np.nonzero(sample.scored)
    later = scored[:: len(scored) // 2000 + 1]
    earlier = np.maximum(
        sample.before[later, None] - np.arange(1, 129), sample.origins[later, None]
    )
    lags = sample.times[later, None] - sample.times[earlier]
    squares = ((sample.points[later, None] - sample.points[earlier]) ** 2).sum(2)
    metric = np.where(lags * squares > 0, lags * squares, np.inf)
    nearest = np.arange(len(later)), metric.argmin(1)
    close = np.argsort(metric[nearest])[: (np.isfinite(metric[nearest]).sum() + 2) // 3]
    if not len(close):
        return mean_gap, sample.region.area / len(sample.times)
    return float(np.median(lags[nearest][close])), float(np.median(squares[nearest][close]))
