"""Choosing a model: candidates are fitted to some of the events, and ranked on the others."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.baselines.splines import PeriodicSpline, daily_spline, even_steps
from hawkes_jax.diagnostics.folds import Folds
from hawkes_jax.diagnostics.ranking import Ranking
from hawkes_jax.errors import InputError, collected_warnings, require_choice, warn
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import RULES
from hawkes_jax.fitting.compare import told_apart
from hawkes_jax.fitting.data_sets import OneDataSet
from hawkes_jax.fitting.drift import Drift, has_time_of_day
from hawkes_jax.fitting.edges import DISCOVERY, edge_p_values
from hawkes_jax.fitting.fit import fit, has_values, samples_for
from hawkes_jax.fitting.free import constrain
from hawkes_jax.fitting.maximise import Strategy, maximise
from hawkes_jax.fitting.objective import Problem
from hawkes_jax.fitting.record import Settings
from hawkes_jax.fitting.result import Fit
from hawkes_jax.fitting.self_check import drift_of, misfits
from hawkes_jax.fitting.significance import q_values
from hawkes_jax.fitting.solution import Solution, values_of
from hawkes_jax.kernels.exponential import Exponential
from hawkes_jax.kernels.gamma import Gamma
from hawkes_jax.kernels.power_law import PowerLaw
from hawkes_jax.models.base import Model, require_comparable, require_model
from hawkes_jax.models.hawkes import Hawkes, Poisson
from hawkes_jax.models.marks import Marks
from hawkes_jax.models.nonlinear import NonlinearHawkes
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.random import seed_words
from hawkes_jax.numerics.workers import progress_bar
from hawkes_jax.parameters import entries, flatten

_HIGHEST_ORDER = 4
_PRICE = 0.5  # of a parameter, in held-out log-likelihood, so that a near tie goes to the simpler
_MOST_FOR_SLOW = 60_000  # events times types, for the Gamma kernel and the nonlinear model


def select(
    events: Events | Sequence[Events],
    models: Sequence[Model] | Mapping[str, Model] | None = None,
    *,
    ties: str = "keep",
    seed: Any = 0,
    progress: bool = False,
) -> Ranking:
    """Try baselines, orders, kernels and pruned edges, and rank them on held-out events.

    Args:
        events: One realisation or a list, in any one unit of time. Their marks are tried too.
        models: Your own templates to rank instead: a list, or a dictionary by name.
        ties, progress: As for `fit`.
        seed: For the stretches that are held out, and the jitter.

    Returns the `table()` of candidates, and the `best` one's fit to all the events.

    Notes:
        The search starts with a Poisson model and one exponential, each on a constant and a moving
        baseline. From the best model so far it then tries marks, orders 2 to 4, a power law, the
        other baseline, and dropping the edges that are not found. It tries a Gamma kernel and a
        nonlinear model if the residuals fall short at some lag and events × types is at most
        60,000. Every candidate compiles, so the first call is slow even on a small file.

        The events are cut into up to 60 stretches with equal counts, and one in each five is held
        out, with the earlier events as its history. Up to 10,000 events, each fifth is held out in
        turn. Above that only one is, and histories without marks are thinned. A linear model is
        scored with a baseline of at least half an event, so that a rare type cannot make its score
        −inf. The best fit's errors ignore the choice, and a pruned fit keeps the p-values by which
        its edges were chosen.

    Example:
        >>> found = hj.select(hj.sample_events(), [hj.Poisson(), hj.Hawkes()])
        >>> found.best.model.title, list(found.table().index)
        ('Hawkes(Exponential)', ['Hawkes(Exponential)', 'Poisson'])
    """
    require_choice("ties", ties, RULES)
    named = None if models is None else _named(models)
    settings = Settings(ties, seed_words(seed), "hessian", False)
    for template in (named or {"": Poisson()}).values():
        sample = samples_for(template, events, settings)[1]
    with progress_bar(progress, "Selecting", "fits") as bar, collected_warnings():
        trials = _Trials(Folds(sample, settings.seed), bar.update)
        if named is None:
            _explore(trials, sample)
        for name, template in (named or {}).items():
            trials.add(name, template)
        if not trials.rows:
            raise InputError(f"No candidate could be fitted. {trials.notes[0]}")
        best = _final_fit(trials.best, events, {"ties": ties, "seed": seed})
    rows = sorted(trials.rows.values(), key=lambda x: -x.score)
    held_out, sizes, scores = np.array([(x.held_out, x.size, x.score) for x in rows]).T
    texts = (*trials.folds.warnings, *trials.notes)
    warn(*texts, *best.warnings)
    return Ranking(
        best, tuple(x.name for x in rows), held_out, sizes, scores, trials.folds.n_scored, texts
    )


def _named(models: Any) -> dict[str, Model]:
    items = list(models.values()) if isinstance(models, Mapping) else models
    if not isinstance(items, Sequence) or not items:
        raise InputError("models must be a list or a dictionary of templates, such as hj.Hawkes().")
    for item in items:
        require_model(item)
        item.require_state("select", "Use hj.compare, or hj.diagnose(held_out=0.2).")
    require_comparable(items)
    names = [*map(str, models)] if isinstance(models, Mapping) else [x.title for x in items]
    return dict(zip(told_apart(names), items, strict=True))


class _Row(NamedTuple):
    name: str
    template: Model
    pruned: bool
    held_out: float
    size: float  # the mean number of free parameters
    fits: list[list[Solution]]  # for each fold
    levels: int  # of a moving baseline that the residuals ask for, which have no price

    @property
    def score(self) -> float:
        return self.held_out - _PRICE * (self.size - self.levels)


class _Trials:
    """The candidates that have been scored so far."""

    def __init__(self, folds: Folds, tick: Callable[[], Any]) -> None:
        self.folds, self.tick, self.drifts = folds, tick, False
        self.rows: dict[str, _Row] = {}
        self.notes: list[str] = []

    @property
    def best(self) -> _Row:
        return max(self.rows.values(), key=lambda x: x.score)

    def add(self, name: str, template: Model, unpruned: _Row | None = None) -> float:
        """Score a candidate, unless that is done. One that cannot be fitted gets a note."""
        if name not in self.rows:
            try:
                self.rows[name] = self._scored(name, template, unpruned)
            except InputError as error:
                self.notes.append(f"{name} was left out. {error}")
                return -np.inf
        return self.rows[name].score

    def _scored(self, name: str, template: Model, unpruned: _Row | None) -> _Row:
        held_out, sizes, fits = 0.0, [], []
        whole = template.completed(self.folds.sample)  # so that marks have one law and reference
        for fold, (training, test) in enumerate(self.folds.pairs(template)):
            fixed = None
            if unpruned is not None:
                before = unpruned.fits[fold]
                fixed = _without_weak_edges(_estimate(before), edge_p_values(before, True))
            problem = Problem.of_one(constrain(template, whole, fixed, None), training, True)
            fits.append(maximise(problem, Strategy(given=has_values(template))))
            if not all(np.isfinite(x.optimum.value[0]) for x in fits[-1]):
                raise InputError("It gives some event no intensity.")
            model = _estimate(fits[-1]).with_least_baseline(0.5 / training.duration)
            held_out += _log_likelihood(model, test)
            sizes.append(sum(int((~x.held).sum()) for x in fits[-1]))
            self.tick()
        levels = np.size(getattr(getattr(whole, "baseline", None), "levels", ())) * self.drifts
        scores = held_out, float(np.mean(sizes)), fits, max(levels - whole.n_types, 0)
        return _Row(name, template, unpruned is not None, *scores)


def _log_likelihood(model: Model, sample: Sample) -> float:
    """By the program that the fit has compiled already."""
    data, receivers = OneDataSet(model, sample), np.arange(model.n_types)
    vectors = np.array([flatten(model.piece(i)) for i in range(model.n_types)])
    return float(np.fmax(data.curvature(0 * receivers, receivers, vectors)[:, 0].sum(), -np.inf))


def _estimate(solutions: list[Solution]) -> Any:
    return solutions[0].objective.problem.free.moved(values_of(solutions)[0]).model


def _without_weak_edges(model: Model, p_values: Any) -> dict[str, Array]:
    """The argument `fixed=` that takes out each edge that was not found."""
    weak = q_values(p_values) > DISCOVERY
    fixed: dict[str, Array] = {}
    for prefix, part in model.named_parts.items():
        for name, entry in entries(part).items():
            fixed[prefix + name] = np.where(weak, entry.value * (name != part.amplitude), np.nan)
    return fixed


def _final_fit(row: _Row, events: Any, options: dict[str, Any]) -> Fit:
    """A pruned fit keeps the tests by which its edges were chosen."""
    whole = fit(row.template, events, check=not row.pruned, **options)
    if not row.pruned:
        return whole
    fixed = _without_weak_edges(whole.model, whole.edge_p_values)
    pruned = fit(row.template, events, fixed=fixed, **options)
    return dataclasses.replace(pruned, edge_p_values=whole.edge_p_values)


# --------------------------------------------------------------------------------------------------
# The built-in candidates. One choice changes at a time, from the best model so far.


class _Choice(NamedTuple):
    """A candidate, in the terms of the command's flags."""

    model: str = "exp"
    order: int = 1
    baseline: Drift | None = None
    marks: bool = False
    link: bool = False

    @property
    def name(self) -> str:
        words = [self.model, *[f"order {self.order}"] * (self.order > 1), *["marks"] * self.marks]
        words += ["softplus link"] * self.link
        if self.baseline is not None:
            period = f" of period {self.baseline.period:.6g}" * bool(self.baseline.period)
            words.append(f"{self.baseline.baseline} baseline{period}")
        return ", ".join(words)

    def template(self, sample: Sample) -> Model:
        baseline: Any = None
        if self.baseline is not None and self.baseline.period:
            baseline = PeriodicSpline(self.baseline.period)
        elif self.baseline is not None:
            baseline = (even_steps if self.baseline.baseline == "piecewise" else daily_spline)(
                sample
            )
        if self.model == "poisson":
            return Poisson(baseline)
        kinds: dict[str, Any] = {"exp": Exponential, "power-law": PowerLaw, "gamma": Gamma}
        kernel: Any = sum(kinds.get(self.model, PowerLaw.raw)() for _ in range(self.order))
        if self.link:
            return NonlinearHawkes(baseline, kernel)
        return Hawkes(baseline, kernel, marks=Marks() if self.marks else None)


def _explore(trials: _Trials, sample: Sample) -> None:
    tried: dict[_Choice, float] = {}

    def best_after(*choices: _Choice) -> _Choice:
        """The best that has a kernel, since the next choices are about that."""
        tried.update((x, trials.add(x.name, x.template(sample))) for x in choices)
        return max((x for x in tried if x.model != "poisson"), key=tried.__getitem__)

    best = best_after(_Choice("poisson"), _Choice())
    moving = _moving_baseline(sample)
    trials.drifts = moving.gain > 0
    best = best_after(_Choice("poisson", baseline=moving), _Choice(baseline=moving))
    if sample.marks is not None and np.ptp(sample.marks) > 0:
        best = best_after(best._replace(marks=True))
    first = best
    for order in range(2, _HIGHEST_ORDER + 1):
        if (best := best_after(first._replace(order=order))).order < order:
            break
    exponential = best
    best = best_after(first._replace(model="raw-power-law" if first.marks else "power-law"))
    if _falls_short(trials.rows.get(exponential.name)):
        signed = exponential._replace(order=min(exponential.order + 1, 3), marks=False, link=True)
        if sample.counts.sum() * sample.n_types <= _MOST_FOR_SLOW:
            best = best_after(first._replace(model="gamma"), signed._replace(order=1), signed)
        else:
            trials.notes.append(
                "The residuals suggest inhibition or a kernel that rises late. Such models are "
                "slow on so many events and were not tried. To try them, list them in models= "
                "(compare --model)."
            )
    best = best_after(best._replace(baseline=None), best._replace(baseline=moving))
    row = trials.rows.get(best.name)
    if row and sample.n_types > 1 and any(map(_has_weak_edges, row.fits)):
        trials.add(f"{best.name}, pruned", row.template, row)


def _falls_short(row: _Row | None) -> bool:
    """Whether, at some lag, fewer events follow an event than this candidate expects."""
    if row is None:
        return False
    training: Any = row.fits[0][0].objective.data.sample
    return any(not misfit.excess for misfit in misfits(row.fits[0], training))


def _has_weak_edges(solutions: list[Solution]) -> bool:
    p_values: Any = edge_p_values(solutions, True)
    return bool((q_values(p_values) > DISCOVERY).any())


def _moving_baseline(sample: Sample) -> Drift:
    """The one that the residuals of a plain fit ask for, or else the usual one for this clock."""
    model = Hawkes().completed(sample)
    problem = Problem.of_one(constrain(model, model, None, None), sample, True)
    solutions = maximise(problem, Strategy())
    usual = Drift("time-of-day" if has_time_of_day(sample) else "piecewise", 0.0)
    return drift_of(_estimate(solutions), solutions, sample) or usual
