"""Classes as users would write them, from public names alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import hawkes_jax as hj


class Mixture(hj.Kernel):
    """Two exponentials, as one kernel with vectors for its parameters."""

    rates: jax.Array = hj.parameter("positive", time=-1, shape=2)
    share: float = hj.parameter("real", start=0.0)

    def density(self, lag):
        return jax.grad(self.cdf)(lag)

    def cdf(self, lag):
        shares = jax.nn.sigmoid(jnp.stack([self.share, -self.share]))
        return -shares @ jnp.expm1(-self.rates * lag)


class NetworkKernel(hj.Kernel):
    """A mixture of fixed exponentials, whose shares a network gives from their rates."""

    net: eqx.nn.MLP = None

    def density(self, lag):
        return jax.grad(self.cdf)(lag)

    def cdf(self, lag):
        rates = jnp.geomspace(0.5, 50.0, 5)
        shares = jax.nn.softmax(jax.vmap(self.net)(jnp.log(rates)))
        return -shares @ jnp.expm1(-rates * lag)


class Wave(hj.Baseline):
    level: float = hj.parameter("nonnegative", time=-1)
    swing: float = hj.parameter("nonnegative", start=0.5)

    def rate(self, time, start):
        return self.level * (1 + self.swing * jnp.sin(time / 5) ** 2)


class NetworkBaseline(hj.Baseline):
    net: eqx.nn.MLP

    def rate(self, time, start):
        return jnp.exp(self.net(time / 50 - 1))


class Sizes(hj.MarkLaw):
    centre: float = hj.parameter("real", start=0.0)
    spread: float = hj.parameter("positive")

    def log_density(self, mark):
        return norm.logpdf(mark, self.centre, self.spread)

    def quantile(self, level):
        return norm.ppf(level, self.centre, self.spread)


class Decaying(hj.Model):
    """A Hawkes process with one decay that gives only its rate, and declares no weights."""

    weights: jax.Array
    baseline: jax.Array = hj.parameter("positive", time=-1)
    decay: float = hj.parameter("positive", time=-1)

    def initial_state(self, time):
        return jnp.zeros(self.n_types)

    def rate(self, excess, wait):
        return self.baseline + self.elapse(excess, wait)

    def elapse(self, excess, wait):
        return excess * jnp.exp(-self.decay * wait)

    def jump(self, excess, type=0, mark=None):
        return excess + self.decay * self.weights[:, type]


class Renewal(hj.WaitModel):
    """Weibull waits, and marks that lean on the mark before."""

    scale: float = hj.parameter("positive", time=1)
    shape: float = hj.parameter("positive")
    lean: float = hj.parameter("real", start=0.0)

    def initial_state(self, time):
        return 0.0

    def update(self, last, wait, type, mark):
        return mark

    def log_density(self, last, wait):
        hazard = self.shape / wait * (wait / self.scale) ** self.shape
        return jnp.log(hazard) + self.log_survivor(last, wait)

    def log_survivor(self, last, wait):
        return -((wait / self.scale) ** self.shape)

    def mark_law(self, last, type):
        return Sizes(self.lean * last, 1.0)


class Recurrent(hj.WaitModel):
    """A GRU, and an exponential wait with a share for each type."""

    cell: eqx.nn.GRUCell
    head: eqx.nn.MLP
    units: int

    def __init__(self, n_types=1, units=3, seed=0):
        first, second = jax.random.split(jax.random.key(seed))
        self.cell = eqx.nn.GRUCell(n_types + 1, units, key=first)
        self.head = eqx.nn.MLP(units, n_types, 3, 1, jnp.tanh, key=second)
        self.n_types, self.units = n_types, units

    def initial_state(self, time):
        return jnp.zeros(self.units)

    def update(self, hidden, wait, type, mark):
        return self.cell(jnp.append(jax.nn.one_hot(type, self.n_types), jnp.log1p(wait)), hidden)

    def log_density(self, hidden, wait):
        return self.head(hidden) + self.log_survivor(hidden, wait)

    def log_survivor(self, hidden, wait):
        return -jnp.exp(self.head(hidden)).sum() * wait


def network(width, seed=0):
    return eqx.nn.MLP("scalar", "scalar", width, 1, jnp.tanh, key=jax.random.key(seed))
