"""Users' equinox modules, as pytrees whose only leaves are arrays of floats.

Equinox leaves activation functions and plain numbers among a module's leaves, and filters them out
at each call. Making them part of the structure once lets a model pass through plain `jax.jit`.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.numerics.arrays import as_floats


@jax.tree_util.register_static
class StaticInt(int):
    """A whole number or a flag that is no leaf."""


@jax.tree_util.register_static
class StaticFloat(float):
    """A number that is no leaf."""


@jax.tree_util.register_static
class StaticText(str):
    """A string that is no leaf."""


_STATIC = {bool: StaticInt, int: StaticInt, float: StaticFloat, str: StaticText}


def is_module(value: Any) -> bool:
    """Whether it is an equinox module."""
    return isinstance(value, eqx.Module)


def holds_a_module(value: Any) -> bool:
    """Whether it is an equinox module, or a list or dictionary with one."""
    return any(map(is_module, jax.tree.leaves(value, is_leaf=is_module)))


def is_ours(kind: type) -> bool:
    """Whether this package defines the class."""
    return kind.__module__.partition(".")[0] == __name__.partition(".")[0]


def on_the_device(tree: Any) -> Any:
    """With JAX's arrays for NumPy's, so that a user's method can index them by a traced type."""
    return jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, tree)


def without_other_leaves(value: Any, name: str | None) -> Any:
    """`value` with arrays for its only leaves. A float outside any module counts as an array.

    Args:
        name: Of the field, if its arrays are parameters. They must then be floats.
    """

    def of_leaf(leaf: Any) -> Any:
        if type(leaf) in _STATIC:
            return _STATIC[type(leaf)](leaf)
        if callable(leaf):
            return jax.tree_util.Partial(leaf)
        if name is None:
            return leaf
        if not (eqx.is_inexact_array(leaf) or isinstance(leaf, float | np.floating)):
            kind = f"an array of {leaf.dtype}" if eqx.is_array(leaf) else repr(leaf)
            raise InputError(
                f"{name} holds {kind}, which cannot be fitted. Give it floats; or, if it is data, "
                "declare the field with hj.constant()."
            )
        return as_floats(leaf, name)

    def of_node(node: Any) -> Any:
        if is_module(node):
            return node if is_ours(type(node)) else jax.tree.map(of_leaf, node)
        return of_leaf(np.float64(node) if type(node) is float else node)

    return jax.tree.map(of_node, value, is_leaf=is_module)
