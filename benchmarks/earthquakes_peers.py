"""The peer of earthquakes.py: an all-pairs numba likelihood with its gradient, under L-BFGS-B.

It has EarthquakeNPP's parameters and conventions, which are in the catalogue's SOURCE.md.
"""

import time

import numba
import numpy as np
from harness import serve
from scipy import optimize, special

AREA, RADIUS, REFERENCE = 10306.063185775638, 6378.1, 0.95
NAMES = "log mu", "log k0", "a", "log c", "omega", "log tau", "log d", "gamma", "rho"
START = np.array([-9.0, -6.0, 1.5, -5.0, 0.1, 6.0, -2.0, 1.0, 0.5])
BOUNDS = [*[(-20, 5)] * 2, (0, 5), (-20, 2), (-0.99, 1), (0, 16), (-15, 5), (-2, 4), (0.01, 5)]


@numba.njit(parallel=True, fastmath=True)
def logs(x, times, points, marks, first):
    """log λ at each scored event, and its gradient. Rows are dealt out evenly to the cores."""
    mu, c, tau = np.exp(x[0]), np.exp(x[3]), np.exp(x[5])
    levels, sizes = x[1] + x[2] * marks, np.exp(x[6] + x[7] * marks)
    count = len(times) - first
    found = np.zeros((count, 10))
    for k in numba.prange(count):
        row = k // 2 if k % 2 else count - 1 - k // 2
        i = first + row
        total = by_mark = by_c = by_lag = by_tau = by_d = by_gamma = by_rho = 0.0
        for j in range(i):
            lag = times[i] - times[j]
            area = sizes[j]
            for axis in range(3):
                area += (points[axis, i] - points[axis, j]) ** 2
            log_lag, log_area = np.log(lag + c), np.log(area)
            term = np.exp(levels[j] - lag / tau - (1 + x[4]) * log_lag - (1 + x[8]) * log_area)
            total += term
            by_mark += term * marks[j]
            by_c += term / (lag + c)
            by_lag += term * log_lag
            by_tau += term * lag
            by_d += term * sizes[j] / area
            by_gamma += term * sizes[j] / area * marks[j]
            by_rho += term * log_area
        rate = mu + total
        found[row, 0], found[row, 1], found[row, 2] = np.log(rate), mu / rate, total / rate
        found[row, 3], found[row, 4] = by_mark / rate, -(1 + x[4]) * c * by_c / rate
        found[row, 5], found[row, 6] = -by_lag / rate, by_tau / tau / rate
        found[row, 7], found[row, 8] = -(1 + x[8]) * by_d / rate, -(1 + x[8]) * by_gamma / rate
        found[row, 9] = -by_rho / rate
    return found.sum(0)


def compensator(x, times, marks, end):
    c, omega, tau, rho = np.exp(x[3]), x[4], np.exp(x[5]), x[8]

    def tail(lag):
        z = (lag + c) / tau
        upper = special.gammaincc(1 - omega, z) * special.gamma(1 - omega)
        return np.exp(c / tau) * tau**-omega * (upper - z**-omega * np.exp(-z)) / -omega

    masses = np.pi / rho * np.exp(x[1] + x[2] * marks - rho * (x[6] + x[7] * marks))
    return np.exp(x[0]) * AREA * end + masses @ (tail(np.maximum(-times, 0)) - tail(end - times))


def likelihood(path):
    """From the parameters to the log-likelihood and its gradient."""
    data = np.load(path)
    times, marks, end = data["times"], data["marks"] - REFERENCE, float(data["end"])
    east, north = np.radians(data["locations"].T)
    points = RADIUS * np.array(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )

    def both(x):
        found = logs(x, times, points, marks, times.searchsorted(0.0))
        masses = np.array([compensator(x + step, times, marks, end) for step in steps])
        return found[0] - masses[0], found[1:] - (masses[1:10] - masses[10:]) / 2e-5

    steps = np.vstack([np.zeros(9), 1e-5 * np.eye(9), -1e-5 * np.eye(9)])
    return both


def evaluate(path, values):
    return {"log_likelihood": likelihood(path)(np.array(values))[0]}


def fit(path, enough):
    """It is timed to its own end, and to the first value of `enough` or more."""
    began, both, record = time.perf_counter(), likelihood(path), []

    def loss(x):
        value, gradient = both(x)
        record.append((value, time.perf_counter() - began))
        return -value, -gradient

    found = optimize.minimize(loss, START, jac=True, method="L-BFGS-B", bounds=BOUNDS)
    reached = next((seconds for value, seconds in record if value >= enough), None)
    about = {"evaluations": len(record), "log_likelihood": -found.fun, "reached": reached}
    return about | {"seconds": time.perf_counter() - began}


if __name__ == "__main__":
    serve(globals())
