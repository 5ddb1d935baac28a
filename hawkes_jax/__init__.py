import jax
jax.config.update("jax_enable_x64", True)
from hawkes_jax.events.events import Events
from hawkes_jax.kernels.exponential import Exponential
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.poisson import Poisson
