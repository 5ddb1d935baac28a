"""`jax.jit` with options for a CPU. They change speed alone, and are left out where unknown."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from hawkes_jax.numerics.arrays import is_traced

_SMALL = 2**15  # entries in the largest argument
_WIDE = (("xla_cpu_prefer_vector_width", 512),)  # where the processor has such registers
# XLA's older code generator takes half as long. Its code is as fast, except in scatters.
_QUICK = ("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 1)


@functools.cache
def _understood(options: tuple) -> dict[str, Any]:
    """Those of the options that this release of XLA has."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x).lower(0.0).compile(dict(options))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        rest = tuple(x for x in options if x[0] not in str(error))
        return _understood(rest) if len(rest) < len(options) else {}
    return dict(options)


class tuned_jit:
    """Use it as `jax.jit`. A call inside a trace gets exactly that, since options cannot nest."""

    def __init__(self, function: Callable, **settings: Any) -> None:
        functools.update_wrapper(self, function)
        self.plain = jax.jit(function, **settings)
        self._with = functools.cache(
            lambda options: jax.jit(function, compiler_options=_understood(options), **settings)
        )

    def _options(self, leaves: list) -> tuple:
        return _WIDE

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        leaves = jax.tree.leaves((arguments, named))
        if not is_traced(leaves):
            try:
                return self._with(self._options(leaves))(*arguments, **named)
            except ValueError as error:  # constant arguments inside a caller's jit
                if "compiler_options" not in str(error):
                    raise
        return self.plain(*arguments, **named)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that inspect a module must not start a backend
            raise AttributeError(name)
        return getattr(self._with(self._options([])), name)


class quick_jit(tuned_jit):
    """The same, but small jobs compile faster, since compiling is nearly all of their time."""

    def _options(self, leaves: list) -> tuple:
        small = all(getattr(leaf, "size", 1) <= _SMALL for leaf in leaves)
        return _WIDE + _QUICK * small


_unchanged = jax.jit(lambda leaves: leaves)


def on_device(tree: Any) -> Any:
    """`jax.device_put`, even in a trace. Many small arrays go ten times as fast through a call."""
    leaves, structure = jax.tree.flatten(tree)
    with jax.ensure_compile_time_eval():
        small = sum(leaf.size for leaf in leaves) <= _SMALL
        return jax.tree.unflatten(
            structure, _unchanged(leaves) if small else jax.device_put(leaves)
        )
