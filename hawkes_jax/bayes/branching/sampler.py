"""Chains of sweeps: their starts, their warm-up, and their form as a numpyro kernel."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.infer.mcmc import MCMCKernel

from hawkes_jax.bayes.branching.columns import Layout, blocks_of
from hawkes_jax.bayes.branching.roles import roles_of, shares_exponentials
from hawkes_jax.bayes.branching.stamps import ticks_of
from hawkes_jax.bayes.branching.sweep import Chain, Draw, Setting, begun, next_draw
from hawkes_jax.bayes.chains import Schedule
from hawkes_jax.bayes.conclusion import Drawn
from hawkes_jax.bayes.convergence import normal_scores
from hawkes_jax.bayes.mode import admitted
from hawkes_jax.bayes.parents import draw_parents, lineage_of
from hawkes_jax.bayes.problem import EdgePrior, Problem, no_density
from hawkes_jax.bayes.target import form_of, over_rows, stacked
from hawkes_jax.fitting import objective
from hawkes_jax.fitting.free import owners_of, relabelled
from hawkes_jax.fitting.least_squares import decays_of, shares_its_decays, starting_decays
from hawkes_jax.fitting.maximise import Strategy, maximise
from hawkes_jax.fitting.solution import values_of
from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.random import generator
from hawkes_jax.numerics.workers import in_threads, progress_bar, raise_if_stopped
from hawkes_jax.numerics.xla import quick_jit
from hawkes_jax.parameters import entries

_BLOCK, _WORK = 64, 4 * 10**6  # the most draws in one compiled call; and rows times sweeps
_STAGES = 0.25, 0.5, 0.75, 1.0  # of the warm-up; the sweeps in a draw are chosen between them
_MOST_SWEEPS, _CORRELATION, _LAGS = 32, 0.35, np.array([1, 2, 4, 8])
_SHORT = 4096  # rows
_JOINT = 500  # variables, beyond which a joint fit would cost more than the warm-up


_layout = quick_jit(lambda lineage, blocks: Layout(lineage, blocks))


def setting_of(problem: Problem) -> Setting:
    """Index the events, and sort the variables by the steps that move them."""
    lineage, ticks = lineage_of(problem.free.model, problem.sample), None
    if problem.tick is not None:
        ticks = ticks_of(problem.given, problem.tick, len(lineage.times))
    stamps = problem.sample if ticks is None else problem.given
    blocks = blocks_of(stamps, lineage, shares_exponentials(problem))
    learns = problem.edge_prior is not None and problem.edge_prior.density is None
    return Setting(roles_of(problem), _layout(lineage, blocks), ticks, np.array(learns))


def start_of(problem: Problem, search: bool) -> Array:
    """[D] the model's own values, or with `search` the time scales that suit the events."""
    free, sample, values = problem.free, problem.sample, problem.free.values
    if search and sample.counts.sum() >= 20 and free.model.parts:
        if shares_its_decays(free):
            variables = decays_of(free)[1]
            values[variables[variables >= 0]] = starting_decays(free, sample, 3)[variables >= 0]
        elif len(values) <= _JOINT or (owners_of(free) >= 0).all():
            fitted = maximise(objective.Problem.of_one(free, sample, True), Strategy(given=True))
            values = values_of(fitted)[0]
    return np.asarray(problem.space.outward(admitted(problem, values))[0])


def _first(problem: Problem, setting: Setting, values: Array, seed: Sequence[int]) -> Chain:
    """Chains start apart, so that R-hat can show one that does not mix."""
    random, space = generator(seed, "chain"), problem.space
    spread = 20 / np.sqrt(problem.sample.counts.sum() + 10_000)
    point = space.unconstrained(values) + random.normal(0, spread, len(values))
    scattered = space.constrained(point)[0]
    if not space.stationary or space.model_at(scattered).branching_ratio < 1:
        values = scattered
    chance = (problem.edge_prior or EdgePrior(None)).chance(setting.roles.n_components, 0.5)
    return begun(setting, values, chance, random.integers(0, 2**64, (), np.uint64))


@functools.partial(quick_jit, static_argnames="several")
def _advance(
    setting: Setting, chains: Chain, sweeps: Array, tuning: Array, count: Array, several: bool
) -> tuple[Chain, Draw]:
    """Take up to a block of draws in each chain of a batch, of one setting or `several` stacked."""

    def one(setting: Setting, chain: Chain, sweeps: Array) -> tuple[Chain, Draw]:
        def step(k: Array, carry: tuple[Chain, Draw]) -> tuple[Chain, Draw]:
            chain = next_draw(setting, carry[0], sweeps, tuning)
            return chain, jax.tree.map(lambda x, new: x.at[k].set(new), carry[1], chain.draw)

        blank = jax.tree.map(lambda x: jnp.zeros((_BLOCK, *x.shape)), chain.draw)
        return lax.fori_loop(0, count, step, (chain, blank))

    if not several:
        return over_rows(functools.partial(one, setting), chains, sweeps)
    return over_rows(one, setting, chains, sweeps)


def _sweeps_needed(sweeps: int, values: Array) -> int:
    """So many that in no column of [draws, ...] values does a draw much resemble the one before."""
    values = values[:, np.diff(values, axis=0).any(0) & ((values != 0).mean(0) > 0.3)]
    if not values.size:
        return sweeps
    ranks = normal_scores(values)
    ranks = (ranks - ranks.mean(0)) / ranks.std(0)
    found = np.array([(ranks[k:] * ranks[:-k]).sum(0).max() for k in _LAGS]) / len(values)
    noise = np.sqrt(2 * np.log(len(_LAGS) * values.shape[1]) / len(values))  # in such a maximum
    found = np.tanh(np.arctanh(found) - noise * np.where(_LAGS == 1, 0.75, 1.2))
    rates = np.log(np.clip(found, 0.05, 0.99)) / np.where(found > 0.05, _LAGS, 1)
    wanted = sweeps * np.log(_CORRELATION) / rates.max()
    return int(np.clip(np.ceil(wanted - 0.3), (sweeps + 1) // 2, _MOST_SWEEPS))


def _run(
    setting: Setting, chains: Chain, plan: Schedule, several: bool, tick: Callable = int
) -> tuple[Chain, Draw, Array]:
    """The last states of a batch of chains, their [L, draws, ...] draws, and their [L] sweeps."""
    rows = np.prod(setting.layout.times.shape[-2:])
    # A warm-up can miss a slow tail, so short records get a sweep for each variable of a group.
    widest = max((x.variables.shape[-1] for x in setting.roles.rounds), default=1)
    least = np.clip(4 * _SHORT // rows, 1, min(widest, 8))
    sweeps = np.full(len(chains.key), least)

    def advanced(chains: Chain, count: int, tuning: bool) -> tuple[Chain, Draw]:
        """Calls are short, so that the bar moves and an interrupt is felt."""
        size, blocks = int(np.clip(_WORK // (rows * sweeps.max()), 1, _BLOCK)), []
        for done in range(0, max(count, 1), size):
            raise_if_stopped()
            taken = min(size, count - done)
            chains, block = _advance(
                setting, chains, sweeps, np.array(tuning), np.array(taken), several
            )
            blocks.append([np.array(x)[:, :taken].copy() for x in block])
            tick(taken * len(sweeps))
        return chains, Draw(*(np.concatenate(x, 1) for x in zip(*blocks, strict=True)))

    lengths = np.diff((plan.warmup * np.array([0, *_STAGES])).astype(int))
    for stage, length in enumerate(lengths.tolist()):
        chains, draws = advanced(chains, length, True)
        if stage and length >= 20:
            values = np.dstack([draws.values, draws.chance])
            sweeps = np.maximum([*map(_sweeps_needed, sweeps.tolist(), values)], least)
    return *advanced(chains, plan.draws, False), sweeps


def _drawn(setting: Setting, draws: Draw, sweeps: Array) -> Drawn:
    steps = np.broadcast_to(sweeps[:, None], draws.height.shape).copy()
    stats, derived = {"diverging": steps < 0, "n_steps": steps, "lp": draws.height}, {}
    if setting.learns_density.all():
        derived["edge_density"] = 1 - (1 - draws.chance) ** setting.roles.n_components
    return Drawn(draws.values, stats, derived=derived)


def _require_possible(problem: Problem, setting: Setting, chains: Chain) -> None:
    """Take one sweep, which also compiles it before several threads do."""
    if not np.isfinite(_run(setting, chains, Schedule(0, 1), False)[1].height).all():
        raise no_density(problem)


def by_sweeps(problem: Problem, chains: int, plan: Schedule, seed: tuple, progress: bool) -> Drawn:
    """A CPU gives each chain a thread. An accelerator runs them all as one batch."""
    setting, values = jax.device_put(setting_of(problem)), start_of(problem, True)
    width = 1 if workers.on_cpu() else chains
    states = [_first(problem, setting, values, [*seed, k]) for k in range(chains)]
    batches = [stacked(states[k : k + width]) for k in range(0, chains, width)]
    with progress_bar(progress, "Sampling", "steps", chains * (plan.warmup + plan.draws)) as bar:
        _require_possible(problem, setting, batches[0])
        found = list(in_threads(lambda x: _run(setting, x, plan, False, bar.update)[1:], batches))
    return _drawn(setting, *jax.tree.map(lambda *x: np.concatenate(x), *found))


def _paths_at_once(setting: Setting) -> int:
    """On a CPU, `vmap` gains only where a sweep's operations are too short to pay for starting."""
    if not workers.on_cpu():
        return 64
    simple = setting.layout.blocks.shared and setting.ticks is None
    return 16 if simple and setting.layout.times.size <= _SHORT else 1


def sweep_many(
    problems: Sequence[Problem], seeds: Sequence[tuple], chains: int, plan: Schedule
) -> Iterator[tuple[int, Array, Array]]:
    """For each problem that has a start: its number, [chain, draw, D] values, and divergences."""
    waiting: dict[tuple, list] = {}
    found: dict[int, list] = {}

    def run(batch: list) -> None:
        width = _paths_at_once(batch[0][1])
        _, settings, firsts = zip(*batch, *batch[:1] * (width - len(batch)), strict=True)
        setting = stacked(list(settings)) if width > 1 else settings[0]
        draws = _run(jax.device_put(setting), stacked(list(firsts)), plan, width > 1)[1]
        for row, (number, *_) in enumerate(batch):
            found.setdefault(number, []).append((draws.values[row], draws.height[row]))

    for number, problem in enumerate(problems):
        setting, values = setting_of(problem), start_of(problem, False)
        for chain in range(chains):
            batch = waiting.setdefault(form := form_of(setting), [])
            batch.append(
                (number, setting, _first(problem, setting, values, [*seeds[number], chain]))
            )
            if len(batch) == _paths_at_once(setting):  # a large setting is let go at once
                run(waiting.pop(form))
    for batch in waiting.values():
        run(batch)
    for number, own in found.items():
        values, heights = map(np.array, zip(*own, strict=True))
        if np.isfinite(heights).all():
            pooled = relabelled(problems[number].free, np.concatenate(values))
            yield number, pooled.reshape(values.shape), np.zeros(heights.shape, bool)


# --------------------------------------------------------------------------------------------------
# The sampler as a kernel for numpyro's own loop.


class State(NamedTuple):
    """What numpyro may collect of a sweep. The parents are drawn given `point`."""

    point: Array  # the values of the free variables
    height: Array
    parents: Array
    components: Array
    diverging: Array
    num_steps: Array
    warmup: Array  # steps left in which to tune
    rng_key: Array
    chain: Chain


class Branching(MCMCKernel):
    """A step is one sweep."""

    sample_field = "point"
    default_fields = ("point", "diverging")

    def __init__(self, problem: Problem) -> None:
        self.setting, values = jax.device_put(setting_of(problem)), start_of(problem, True)
        self.first = _first(problem, self.setting, values, [0])

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> State:
        """Start at the time scales that suit the events."""
        if init_params is not None:
            raise ValueError("This sampler finds its own starting values. Leave init_params out.")
        if jax.random.key_data(rng_key).ndim > 1:
            raise ValueError('Use chain_method="sequential" or jax.vmap for several chains.')
        chain, none = self.first, np.full(len(self.setting.layout.lineage.times), -1, np.int32)
        fields: Any = chain.values, 0.0, none, none, False, 1, num_warmup, rng_key, chain
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), State(*fields))

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable:
        """From a point to the parameters by dotted name."""
        space = self.setting.roles.space
        return lambda point: {name: x.value for name, x in entries(space.model_at(point)).items()}

    def sample(self, state: State, model_args: Any = (), model_kwargs: Any = None) -> State:
        """One sweep, and then every event's parent."""
        rng_key, own = jax.random.split(state.rng_key)
        keys, tuning = jax.random.bits(own, (2,), jnp.uint64), state.warmup > 0
        chain = next_draw(self.setting, state.chain._replace(key=keys[0]), np.array(1), tuning)
        model = self.setting.roles.space.model_at(chain.draw.values)
        family = draw_parents(model, self.setting.layout.lineage, keys[1])
        counters = state.diverging, state.num_steps, state.warmup - tuning
        return State(*chain.draw[:2], *family, *counters, rng_key, chain)
