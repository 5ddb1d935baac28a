"""A `jax.jit` that compiles small jobs faster, since compiling is nearly all of their time."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_SMALL = 2**15  # entries in the largest argument
# XLA's older CPU code generator takes half as long. Its code is as fast, except in scatters.
_OPTIONS: Any = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}


@functools.cache
def _understood() -> bool:
    """Whether this release of XLA has those options."""
    try:
        jax.jit(lambda x: x).lower(0.0).compile(_OPTIONS)
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return jax.default_backend() == "cpu"


class quick_jit:
    """Use it as `jax.jit`. Large arguments, and calls inside a trace, get exactly that."""

    def __init__(self, function: Callable, **options: Any) -> None:
        functools.update_wrapper(self, function)
        self.plain = jax.jit(function, **options)
        self.quick = jax.jit(function, compiler_options=_OPTIONS, **options)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        leaves = jax.tree.leaves((arguments, named))
        if all(map(_small, leaves)) and _understood():
            try:
                return self.quick(*arguments, **named)
            except ValueError as error:  # constant arguments inside a caller's jit
                if "compiler_options" not in str(error):
                    raise
        return self.plain(*arguments, **named)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that inspect a module must not start a backend
            raise AttributeError(name)
        return getattr(self.quick if _understood() else self.plain, name)


def _small(leaf: Any) -> bool:
    return not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "size", 1) <= _SMALL
