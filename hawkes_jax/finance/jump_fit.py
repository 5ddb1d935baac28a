"""The generalised method of moments for one asset's jump-diffusion."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.errors import InputError, warn
from hawkes_jax.finance.jump_diffusion import JumpDiffusion
from hawkes_jax.finance.jumps import as_returns, standing_out
from hawkes_jax.fitting.summary import Shown, Summary, number
from hawkes_jax.kernels.exponential import Exponential
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.numerics.arrays import Array, as_count
from hawkes_jax.numerics.matrices import long_run_covariance

# --------------------------------------------------------------------------------------------------
# Bounded moments of one asset's returns, from their characteristic function.
#
# Powers of returns are ruled by the few largest jumps, and those up to the fourth cannot tell many
# small jumps from few large ones. Sines and cosines can. Here the unit of time is one step.

FASTEST = 8.0
"""The highest decay, per step. Faster clusters end within their step."""

_SUBSTEPS = 12
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


class Probes(NamedTuple):
    """Which moments are taken."""

    singles: Array  # [U] frequencies of the mean cosine and sine of one return
    paired: Array | float  # the frequency of the autocovariances of the cosine, and of the sine
    bands: Array  # [B, L] each row averages those over some of the lags 1 to L


def probes(diffusion: float, jump: float, lags: int) -> Probes:
    """Frequencies that span the two sizes, and bands of lags that double in width."""
    highest = 1.3 / diffusion
    singles = np.geomspace(min(0.4 / jump, highest / 4), highest, 5)
    edges = np.unique([0, *np.minimum(2 ** np.arange(lags.bit_length() + 1), lags)])
    inside = (np.arange(lags) >= edges[:-1, None]) & (np.arange(lags) < edges[1:, None])
    return Probes(singles, np.float64(1.5 / jump), inside / np.diff(edges)[:, None])


def contributions(returns: Array, chosen: Probes, blocks: int) -> Array:
    """[blocks, moments] the sample moments in consecutive blocks of the returns."""
    size, found = len(returns) - chosen.bands.shape[1], []
    cuts = np.linspace(0, size, blocks + 1).astype(int)

    def add(series: Array) -> None:
        found.append(np.add.reduceat(series[:size], cuts[:-1]) * (blocks / size))

    for wave in (np.cos, np.sin):
        for frequency in chosen.singles:
            add(wave(frequency * returns))
    for wave in (np.cos, np.sin):
        centred = wave(chosen.paired * returns)
        sums = np.cumsum(centred := centred - centred.mean())
        for band in chosen.bands:
            low, high = np.flatnonzero(band)[[0, -1]] + [0, 1]
            add(centred[:size] * (sums[high : high + size] - sums[low : low + size]) / (high - low))
    return np.transpose(found)


def _back_one_step(point: Array, factor: Array | float, state: Array) -> Array:
    """Take E[factor^jumps × exp(a + w × excitation / jump)] back over a step; state is (w, a).

    `jump` is the rise of the intensity at an event. These Riccati equations get Runge–Kutta steps.
    """
    baseline, weight, decay = point[4:]

    def slope(state: Array) -> Array:
        gain = factor * jnp.exp(state[0]) - 1
        return jnp.stack([decay * (weight * gain - state[0]), baseline * gain]) / _SUBSTEPS

    def substep(_: Array, state: Array) -> Array:
        first = slope(state)
        second = slope(state + first / 2)
        third = slope(state + second / 2)
        return state + (first + 2 * (second + third) + slope(state + third)) / 6

    return lax.fori_loop(0, _SUBSTEPS, substep, state)


def _stationary(point: Array, state: Array) -> Array:
    """That expectation under the stationary excitation: the same equations, run for ever."""
    baseline, weight, decay = point[4:]
    roots = (_NODES + 1) / 2
    w = state[0][:, None] * roots[None] ** 2
    growth = jnp.expm1(w) / w
    return jnp.exp(
        state[1]
        + baseline / decay * state[0] * ((growth / (1 - weight * growth)) @ (_WEIGHTS * roots))
    )


@jax.jit
def expected_moments(point: Array, chosen: Probes) -> Array:
    """The model's moments, at (drift, volatility, jump_mean, jump_sd, baseline, weight, decay)."""
    drift, volatility, jump_mean, jump_sd = point[:4]
    every, lags = jnp.append(chosen.singles, chosen.paired), chosen.bands.shape[1]
    smooth = jnp.exp(1j * every * drift - (every * volatility) ** 2 / 2)
    factors = jnp.exp(1j * every * jump_mean - (every * jump_sd) ** 2 / 2)
    states = _back_one_step(point, factors, jnp.zeros((2, len(every)), complex))
    singles = smooth * _stationary(point, states)

    def earlier(state: Array, _: None) -> tuple[Array, Array]:
        return _back_one_step(point, 1.0, state), state

    later = lax.scan(earlier, states[:, -1], length=lags)[1].T
    signs = jnp.repeat(jnp.stack([factors[-1], factors[-1].conj()]), lags)
    joint = _stationary(point, _back_one_step(point, signs, jnp.tile(later, (1, 2))))
    same = (smooth[-1] ** 2 * joint[:lags] - singles[-1] ** 2).real
    opposite = (jnp.abs(smooth[-1]) ** 2 * joint[lags:]).real - jnp.abs(singles[-1]) ** 2
    pairs = (chosen.bands @ (opposite + sign * same) / 2 for sign in (1, -1))
    return jnp.concatenate([singles[:-1].real, singles[:-1].imag, *pairs])


slopes = jax.jit(jax.jacfwd(expected_moments))
"""[moments, 7] their derivatives."""


# --------------------------------------------------------------------------------------------------
# The generalised method of moments for one asset's jump-diffusion.

_POWERS = {  # of the step and of the returns' unit, in the order of `expected`
    "drift": (-1, 1),
    "volatility": (-0.5, 1),
    "jump_mean": (0, 1),
    "jump_sd": (0, 1),
    "jumps.baseline": (-1, 0),
    "jumps.kernel.weight": (0, 0),
    "jumps.kernel.decay": (-1, 0),
}
_BLOCKS, _FEWEST_JUMPS = 1000, 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class JumpDiffusionFit(Shown):
    """What `fit_jump_diffusion` returns.

    Attributes:
        model: The estimate.
        params, stderr: By dotted name. An error is NaN on a boundary, or if not identified.
        statistic, p_value: Hansen's J test of the moments that are left over.
        warnings: Every reason not to trust the result.
    """

    model: JumpDiffusion
    params: dict[str, float]
    stderr: dict[str, float]
    statistic: float
    p_value: float
    converged: bool
    n_returns: int
    warnings: tuple[str, ...]

    def summary(self) -> Summary:
        """The result as text, which a notebook shows as a table."""
        facts = [
            ("Returns", f"{self.n_returns:,}"),
            ("J test", f"{self.statistic:.4g}, p-value {self.p_value:.3g}"),
            ("Converged", "yes" if self.converged else "NO"),
        ]
        table = [["parameter", "estimate", "stderr", ""]]
        table += [[k, number(x), number(self.stderr[k], 4), ""] for k, x in self.params.items()]
        remarks = [f"Warning: {text}" for text in self.warnings]
        return Summary.of("Hawkes jump-diffusion, fitted by GMM", facts, table, remarks)


def _model(point: Array) -> JumpDiffusion:
    values = dict(zip(list(_POWERS)[:4], point, strict=False))
    return JumpDiffusion(Hawkes(point[4], Exponential(*point[5:])), **values)


def _whitener(blocks: Array, share: float) -> Array:
    """The matrix that turns the errors of a sample's moments into independent unit normals.

    `share` is a block's length over the sample's. Neighbouring blocks covary a little.
    """
    covariance = long_run_covariance(blocks - blocks.mean(0), 1) * share / len(blocks)
    scale = np.sqrt(np.diag(covariance))
    sizes, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (directions / np.sqrt(np.maximum(sizes, 1e-9))).T / scale


def _closest(start: Array, observed: Array, whitener: Array, chosen: Probes) -> Any:
    from scipy.optimize import least_squares

    slowest = 0.1 / chosen.bands.shape[1]
    low = [-np.inf, 1e-3, -np.inf, 1e-3, 1e-9, 1e-4, slowest]
    high = [np.inf, np.inf, np.inf, np.inf, 2.0, 0.99, FASTEST]
    return least_squares(
        lambda x: whitener @ (np.asarray(expected_moments(x, chosen)) - observed),
        np.clip(start, low, high),
        lambda x: whitener @ np.asarray(slopes(x, chosen)),
        (low, high),
        method="dogbox",
        x_scale="jac",
        max_nfev=300,
    )


def fit_jump_diffusion(
    returns: Any, step: Any, *, lags: int = 128, seed: Any = 0
) -> JumpDiffusionFit:
    """Fit one asset's `JumpDiffusion`, with constant volatility and one exponential kernel.

    It matches the means and autocovariances of sines and cosines of the returns, so no jump has to
    be told from the diffusion. The weights and errors come from a long simulation of a first fit.

    Args:
        returns: [N] consecutive log returns.
        step: The time that each spans. The results are per that unit of time.
        lags: The longest lag, in steps, at which clustering is measured.
        seed: For that simulation.

    Notes:
        Unlike powers of the returns, sines and cosines are not ruled by the largest jumps, and they
        identify the model when the mean jump is zero. On simulated series of 50,000 returns, the
        estimates spread 0.9 to 1.3 times as far as their errors say.

    Example:
        >>> jumps = hj.Hawkes(0.02, hj.Exponential(weight=0.6, decay=0.2))
        >>> truth = hj.JumpDiffusion(jumps, volatility=0.01, jump_mean=-0.02, jump_sd=0.05)
        >>> fit = hj.fit_jump_diffusion(truth.simulate(20_000, steps=20_000).returns, 1.0, lags=32)
        >>> abs(fit.params["jumps.kernel.weight"] - 0.6) < 3 * fit.stderr["jumps.kernel.weight"]
        True
    """
    (values, step), lags = as_returns(returns, step), as_count(lags, "lags", 2)
    if values.shape[1] > 1:
        raise InputError("fit_jump_diffusion fits one asset. For several, use hj.contagion.")
    if lags > min(len(values) // 5, 2048):
        raise InputError(f"lags is {lags}. Give at most 2048, and at most a fifth of the returns.")
    flags, spread = (x[:, 0] for x in standing_out(values, 3.5, len(values)))
    if flags.sum() < _FEWEST_JUMPS:
        raise InputError(
            f"Only {flags.sum()} returns stand out from the diffusion, too few to fit jumps to. "
            "Give more returns, or sample the prices more often."
        )
    unit, centre = float(spread.mean()), float(np.median(values))
    scaled = (values[:, 0] - centre) / unit
    chosen = probes(1.0, float(np.sqrt(np.mean(scaled[flags] ** 2))), lags)
    blocks = contributions(scaled, chosen, 50)
    observed, rough = blocks.mean(0), np.diag(np.sqrt(50) / blocks.std(0))
    start = 0.0, 1.0, scaled[flags].mean(), scaled[flags].std(), 0.7 * flags.mean(), 0.5
    found = [
        _closest(np.array([*start, x]), observed, rough, chosen) for x in (1, lags**-0.5, 2 / lags)
    ]
    best, width = min(found, key=lambda x: x.cost), max(4 * lags, 256)
    for _ in range(2):
        length = _BLOCKS * width + lags
        path = _model(best.x).simulate(length, steps=length, seed=seed).returns
        whitener = _whitener(contributions(path, chosen, _BLOCKS), width / (len(scaled) - lags))
        best = _closest(best.x, observed, whitener, chosen)
    units = np.array([step**time * unit**size for time, size in _POWERS.values()])
    point = best.x * units + np.eye(7)[0] * centre / step
    return _concluded(best, point, units, len(scaled), int(flags.sum()), lags)


def _concluded(
    best: Any, point: Array, units: Array, count: int, seen: int, lags: int
) -> JumpDiffusionFit:
    from scipy.stats import chi2

    free, errors, warnings = best.active_mask == 0, np.full(7, np.nan), []
    scale = np.linalg.norm(best.jac[:, free], axis=0) + 1e-300
    information = (best.jac[:, free] / scale).T @ (best.jac[:, free] / scale)
    errors[free] = np.sqrt(np.diag(np.linalg.inv(information + 1e-14 * np.eye(free.sum())))) / scale
    p_value = float(chi2.sf(2 * best.cost, len(best.fun) - 7))
    if not best.success:
        errors[:] = np.nan
        warnings.append(
            "Not converged: the distance between the model's moments and the data's was still "
            "falling. Try another value of lags."
        )
    if not free.all():
        names = ", ".join(np.array(list(_POWERS))[~free])
        warnings.append(
            "These estimates are on the boundary of the range that is searched, so they have no "
            f"standard error: {names}."
        )
    if best.success and not best.x[5] > 3 * errors[5]:
        errors[6] = np.nan
        warnings.append(
            "Not identified: the returns show no clear clustering, so the decay cannot be "
            "estimated."
        )
    elif best.x[6] * (1 - best.x[5]) * lags < 1:
        warnings.append(
            "The clustering outlasts the longest lag, so the standard errors are too small. Raise "
            "lags."
        )
    if seen < 100:
        warnings.append(
            f"Only {seen} returns stand out as jumps, so the standard errors are only approximate."
        )
    if p_value < 0.01:
        warnings.append(
            f"The J test rejects the model (p = {p_value:.2g}). Changing volatility, a daily "
            "pattern or jumps that are not normally distributed can cause this, and can be "
            "mistaken for clustering."
        )
    warn(*warnings)
    params, stderr = (dict(zip(_POWERS, x.tolist(), strict=True)) for x in (point, errors * units))
    test = float(2 * best.cost), p_value
    return JumpDiffusionFit(
        _model(point), params, stderr, *test, bool(best.success), count, tuple(warnings)
    )
