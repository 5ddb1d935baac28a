"""The peers' side of the jobs on trades."""

import numpy as np
from harness import serve, timed


def acd(path, gradient):
    """A compiled likelihood under L-BFGS-B, alone or with its hand-written gradient."""
    import numba
    from scipy.optimize import approx_fprime, minimize

    data = dict(np.load(path))
    durations, rest = np.diff(data["times"], prepend=0.0), data["end"] - data["times"][-1]
    size, first = len(durations), data["end"] / len(durations)

    @numba.njit(fastmath=True, error_model="numpy")
    def loss(point, durations):
        (omega, alpha, beta), psi, total = point, first, 0.0
        for x in durations:
            total += np.log(psi) + x / psi
            psi = omega + alpha * x + beta * psi
        return (total + rest / psi) / size

    @numba.njit(fastmath=True, error_model="numpy")
    def with_gradient(point, durations):
        (omega, alpha, beta), psi, total = point, first, 0.0
        d0 = d1 = d2 = g0 = g1 = g2 = 0.0
        for x in durations:
            rate = 1 / psi
            total += np.log(psi) + x * rate
            slope = (1 - x * rate) * rate
            g0, g1, g2 = g0 + slope * d0, g1 + slope * d1, g2 + slope * d2
            d0, d1, d2 = 1 + beta * d0, x + beta * d1, psi + beta * d2
            psi = omega + alpha * x + beta * psi
        slopes = np.array([g0, g1, g2]) - rest / psi**2 * np.array([d0, d1, d2])
        return (total + rest / psi) / size, slopes / size

    def slopes(point):
        if gradient:
            return with_gradient(point, durations)[1]
        return approx_fprime(point, loss, 1e-5, durations)

    def fit():
        start, bounds = [0.1 * first, 0.1, 0.8], [(1e-9, None), (0, 1), (0, 1)]
        function = with_gradient if gradient else loss
        found = minimize(function, start, (durations,), "L-BFGS-B", gradient, bounds=bounds)
        hessian = size * approx_fprime(found.x, slopes, 1e-5)
        return -size * found.fun, np.sqrt(np.diag(np.linalg.inv(hessian)))

    (height, errors), figures = timed(fit, 5)
    return figures | {"log_likelihood": height, "errors": errors}


def rolling(path, window, step, count):
    from hawkes import univariate

    times = np.load(path)["times"]

    def fits():
        found = []
        for start in step * np.arange(count):
            own = times[slice(*times.searchsorted([start, start + window]))] - start
            found.append(-univariate.fit(own, window).negative_log_likelihood)
        return found

    heights, figures = timed(fits, 3)
    return figures | {"heights": heights}


if __name__ == "__main__":
    serve(globals())
