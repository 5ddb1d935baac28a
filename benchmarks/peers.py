"""The peers' side of each job. Estimates go back, so that one likelihood scores both sides."""

import numpy as np
from harness import serve, timed


def gradient(path):
    from hawkes import univariate

    data, values = dict(np.load(path)), univariate.Parameters(1.0, 0.5, 2.0)
    function = univariate.negative_log_likelihood_and_gradient
    (loss, _), figures = timed(lambda: function(values, data["times"], float(data["end"])), 30)
    return figures | {"log_likelihood": -loss}


def rust_fit(path, repeats):
    from hawkes import univariate

    data = dict(np.load(path))
    found, figures = timed(lambda: univariate.fit(data["times"], float(data["end"])), repeats)
    best = found.parameters
    return figures | {"values": (best.baseline, best.excitation, best.decay)}


def fit(path, repeats=5):
    import intensify

    data = dict(np.load(path))
    times, end, size = data["times"], float(data["end"]), int(data["types"].max()) + 1
    by_type = [times[data["types"] == k] for k in range(size)]

    def one_type():
        model = intensify.Hawkes(0.5, intensify.ExponentialKernel(0.3, 1.0))
        model.fit(times, T=end)
        return model.mu, model.kernel.alpha, model.kernel.beta

    def many_types():
        kernels = [[intensify.ExponentialKernel(0.1, 1.0) for _ in by_type] for _ in by_type]
        model = intensify.MultivariateHawkes(size, np.full(size, 0.5), kernels)
        model.fit(by_type, T=end, fit_decay=True)
        rows = model.kernel_matrix
        return model.mu, *(
            [[getattr(k, x) for k in row] for row in rows] for x in ("alpha", "beta")
        )

    values, figures = timed(one_type if size == 1 else many_types, repeats)
    return figures | {"values": values}


if __name__ == "__main__":
    serve(globals())
