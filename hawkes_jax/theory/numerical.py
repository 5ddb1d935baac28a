"""The moments of any linear model, by adaptive quadrature in time and in frequency."""

import functools
from typing import Any

import jax
import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.events import Events
from hawkes_jax.numerics.arrays import Array, is_traced, pad
from hawkes_jax.numerics.quadrature import Expansion, Panels, expand, geometric_edges, roughness
from hawkes_jax.theory import bartlett
from hawkes_jax.theory.arguments import mark_mean, mark_variance
from hawkes_jax.theory.renewal import means

_CHUNK = 512  # lags in one compiled call
_MANY = 4096  # frequencies, past which it is quicker to interpolate


@jax.jit
def _evaluated(kernel: Any, lags: Array) -> tuple[Array, Array]:
    return kernel(lags[:, None, None]), kernel.integral(lags[:, None, None])


def corners(model: Any) -> list[float]:
    """The lags at which some part of the kernel is known not to be smooth."""
    return [lag for part in model.parts for lag in part.corners]


def _relative_roughness(curve: Expansion) -> Array:
    """Of a function of frequency. Its first panel is negligible, and may hold a cusp."""
    errors = roughness(curve.values) * (curve.panels.low > 0)
    return errors / (np.abs(curve.values).max() + 1e-300)


def _warn(what: str, error: Array | float) -> None:
    warn(
        f"{what}, so this result may be off by about {error:.0e} of its largest value. "
        "Check it against hj.simulate."
    )


class Numerical:
    """The moments of one model, with the methods of `Exact`, for arguments as large as `spans`."""

    def __init__(self, model: Any, spans: Array) -> None:
        if is_traced(model, spans):
            raise InputError(
                "Inside jit, grad or vmap, second moments need exponential kernels with a constant "
                f"baseline and no marks, not {model.title}. Call it outside, or use hj.expectation."
            )
        self.model, self.spans = model, spans[spans > 0]
        self.scales = np.hstack([np.ravel(part.time_scale) for part in model.parts] or [np.ones(1)])

    def _kernel_at(self, lags: Array, column: int = 0) -> Array:
        """[Q, M, M] the kernel of an average event, or in column 1 its integral."""
        size = self.model.n_types
        chunks = pad(lags, len(lags) // _CHUNK * _CHUNK + _CHUNK, 1.0).reshape(-1, _CHUNK)
        values = np.concatenate([_evaluated(self.model.kernel, x)[column] for x in chunks])
        return values[: len(lags)] * np.full((size, size), mark_mean(self.model))

    @functools.cached_property
    def kernel(self) -> Expansion:
        """The kernel. If it has a pole, its first panel is flat with the right mass."""
        last = max(1e12 * self.scales.max(), 4 * self.spans.max(initial=0.0))
        edges = np.union1d(geometric_edges(self.scales.min() / 4, last), corners(self.model))
        masses = self._kernel_at(edges, 1)
        if not np.isfinite(masses).all():
            raise InputError(
                "An event has infinitely many offspring on average, since large marks are too "
                "common. Give the distribution of the marks a maximum."
            )
        size = masses[np.searchsorted(edges, 1e3 * self.scales.max())].max() + 1e-300

        shortest = 1e-13 * self.scales.min()

        def excess(found: Expansion) -> Array:
            # Exact masses show a spike that has slipped between the nodes.
            exact = np.diff(self._kernel_at(np.append(0.0, found.panels.high), 1), axis=0)
            missed = np.abs(found.integrals - exact).max((1, 2))
            errors = np.maximum(missed, roughness(found.values) * found.panels.half[:, 0])
            errors[0] *= found.panels.high[0] > shortest
            return errors / (1e-10 * np.maximum(size, exact.max((1, 2))))

        found = expand(self._kernel_at, edges, excess)
        if (first := found.panels.high[:1]) <= shortest:
            found.values[0] = self._kernel_at(first, 1) / first
        if (error := 1e-10 * excess(found).max()) > 1e-6:
            _warn("The kernel is too rough to integrate", error)
        return found

    @property
    def _twice(self) -> Expansion:
        """The kernel integrated twice, on panels that keep every digit at the shortest lags too."""
        edges = self.kernel.panels.high
        panels = Panels.between(np.union1d(edges, geometric_edges(edges[0] / 2**64, edges[0] / 2)))
        values = self.kernel(panels.nodes.ravel()).reshape(-1, *self.kernel.values.shape[1:])
        return Expansion(panels, values).antiderivative().antiderivative()

    def _transform(self, frequencies: Array) -> Array:
        (low, high), values = self.kernel
        used = values.any((1, 2, 3))
        body = Expansion(Panels(low[used], high[used]), values[used])
        found = body.weighted(body.panels.fourier, -frequencies) if used.any() else 0.0
        height, spent = (self._kernel_at(high[-1:], column)[0] for column in (0, 1))
        left, turns = self.model.branching_matrix - spent, 1j * frequencies[:, None, None]
        # Beyond the last panel, an exponential with the same height and mass stands in.
        with np.errstate(divide="ignore", invalid="ignore"):
            tail = height * np.exp(-turns * high[-1]) / (height / left + turns)
        found = found + np.where((height > 0) & (left > 0), tail, 0.0)
        return np.where(turns == 0, self.model.branching_matrix, found)

    def transform(self, frequencies: Array) -> Array:
        sizes = np.abs(frequencies)
        if len(sizes) <= _MANY or not sizes.any():
            return self._transform(frequencies)
        edges = geometric_edges(sizes[sizes > 0].min(), sizes.max())
        curve = expand(self._transform, edges, lambda x: _relative_roughness(x) / 1e-9, 256)
        values: Any = curve(sizes)
        values.imag *= np.sign(frequencies)[:, None, None]
        panel = np.searchsorted(curve.panels.low, sizes, "right") - 1
        uncertain = (panel == 0) | (_relative_roughness(curve)[panel] > 1e-8)
        values[uncertain] = self._transform(frequencies[uncertain])
        return values

    @property
    def _rates(self) -> Array:
        return np.reshape(self.model.mean_rate, -1)

    def _spectral(self, function: Any) -> Expansion:
        """A function of Φ, over all the frequencies that the kernel and the arguments call for."""
        slowest = np.hstack(
            [1e3 * self.scales / (1 - self.model.branching_ratio), self.spans]
        ).max()
        found = expand(
            lambda frequencies: function(self._transform(frequencies)),
            geometric_edges(1e-6 / slowest, 1e9 / self.scales.min()),
            lambda x: _relative_roughness(x) / 1e-8,
        )
        if (error := _relative_roughness(found).max()) > 1e-4:
            _warn("The spectrum oscillates too fast to integrate", error)
        return found

    @functools.cached_property
    def _distant(self) -> Expansion:
        """The spectrum of all pairs but parent and child, which are added in the time domain."""

        def pairs(transform: Array) -> Array:
            offspring = bartlett.descendants(transform)
            shared = bartlett.shared(offspring, self._rates, mark_variance(self.model))
            return shared + bartlett.direct(transform @ offspring, self._rates)

        return self._spectral(pairs)

    def intensity_variance(self) -> Array:
        variance = mark_variance(self.model)
        curve = self._spectral(
            lambda x: bartlett.shared(bartlett.descendants(x), self._rates, variance)
        )
        octaves = curve.integrals.real / np.pi
        total, before, last = octaves.sum(0), octaves[-2], octaves[-1]
        slow = last > 1e-7 * total  # a pole at lag zero, whose octaves form a geometric series
        ratio = np.divide(last, before, np.zeros_like(last), where=slow)
        return total + np.where(ratio < 0.999, last * ratio / (1 - ratio.clip(max=0.999)), np.inf)

    def covariance_density(self, lags: Array) -> Array:
        distant = self._distant.weighted(self._distant.panels.fourier, lags).real / np.pi
        return distant + self._kernel_at(np.maximum(lags, 1e-300)) * self._rates

    def _windows(self, widths: Array, lags: Array) -> Array:
        twice = self._twice
        early, middle, late = (twice(np.maximum(lags + k * widths, 0.0)) for k in (-1, 0, 1))
        children = (early - 2 * middle + late) * self._rates
        children = children + children.swapaxes(1, 2) * (lags == 0)[:, None, None]
        return children + self._distant.weighted(self._distant.panels.windows, widths, lags).real

    def pairs_within(self, widths: Array) -> Array:
        return self._windows(widths, 0 * widths)

    def pairs_across(self, widths: Array, gaps: Array) -> Array:
        return self._windows(widths, widths + gaps)

    def transient(self, past: Events, waits: Array, cumulative: bool) -> Array:
        twice = self._twice.__call__ if self.model.parts else None
        values, error = means(self.model, twice, past, waits, cumulative)
        if error > 1e-3:
            _warn("The finest grid is too coarse for the renewal equation", error)
        return values
