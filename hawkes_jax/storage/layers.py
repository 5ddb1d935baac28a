"""The parts of networks that a saved file may name, so that users need not list them."""

import functools
import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp


@functools.cache
def of_networks() -> dict[str, Any]:
    """Equinox's layers and JAX's activation functions, by their names in a file."""
    layers = {f"equinox.nn.{name}": x for name, x in vars(eqx.nn).items() if inspect.isclass(x)}
    found = {name: x for name, x in layers.items() if issubclass(x, eqx.Module)}
    found |= {f"jax.nn.{name}": x for name, x in vars(jax.nn).items() if callable(x)}
    found |= {f"jax.numpy.{name}": getattr(jnp, name) for name in ("exp", "sin", "square", "tanh")}
    found["identity"] = inspect.signature(eqx.nn.MLP).parameters["final_activation"].default
    return {name: x for name, x in found.items() if "._" not in name}
