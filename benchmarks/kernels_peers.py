"""The peers' side of the jobs in kernels.py."""

import os

import numpy as np
from harness import serve, timed


def power_law(path):
    import intensify

    data = dict(np.load(path))

    def fit():
        model = intensify.Hawkes(0.8, intensify.PowerLawKernel(alpha=0.1, beta=0.7, c=0.15))
        model.fit(data["times"], T=float(data["end"]))
        return model.mu, model.kernel.alpha, model.kernel.c, 1 + model.kernel.beta

    values, figures = timed(fit, 0)
    return figures | {"values": values}


def sparse(path, decay):
    from tick.hawkes import HawkesSumExpKern  # its form for a decay that all pairs share

    data = dict(np.load(path))
    by_type = [data["times"][data["types"] == k] for k in range(data["types"].max() + 1)]

    def fit(inverse_strength):
        learner = HawkesSumExpKern(
            [decay], penalty="l1", C=inverse_strength, max_iter=500, tol=1e-6
        )
        learner._model_obj.n_threads = os.cpu_count()
        weight, figures = timed(lambda: learner.fit(by_type).adjacency[:, :, 0], 0)
        return figures | {"weight": weight}

    return {"fits": [fit(x * len(by_type)) for x in (2.5, 5.0, 10.0, 20.0, 40.0)]}


if __name__ == "__main__":
    serve(globals())
