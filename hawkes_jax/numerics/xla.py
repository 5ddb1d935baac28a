"""Every workaround for XLA's CPU backend. They change speed alone."""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jaxlib.version
import numpy as np
from jax.extend.core import Literal, Primitive

from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import is_traced

# --------------------------------------------------------------------------------------------------
# `jax.jit` with options for a CPU. They change speed alone, and are left out where unknown.

_TINY, _SMALL = 2**11, 2**16  # entries in the largest argument
_WIDE = (("xla_cpu_prefer_vector_width", 512),)  # where the processor has such registers
# XLA's older code generator takes half as long. Its code is as fast, except in scatters.
_QUICK = ("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 1)
_LIGHT = (("xla_backend_optimization_level", 1),)  # a fifth sooner, and a sampler is as fast
_PLAIN = (("xla_backend_optimization_level", 0),)  # in 40% of the time, but the code is far slower


@functools.cache
def _understood(options: tuple) -> dict[str, Any]:
    """Those of the options that this release of XLA has."""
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
        self._tuned = functools.cache(
            lambda options: jax.jit(function, compiler_options=_understood(options), **settings)
        )

    def _with(self, options: tuple) -> Callable:
        return self._tuned(options if workers.on_cpu() else ())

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

    def compile_ahead(self, *arguments: Any, **named: Any) -> None:
        """Compile for these arguments on another core, while the caller goes on with its work."""
        chosen: Any = self._with(self._options(jax.tree.leaves((arguments, named))))
        workers.in_background(lambda: chosen.lower(*arguments, **named).compile())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that inspect a module must not start a backend
            raise AttributeError(name)
        return getattr(self._with(self._options([])), name)


class quick_jit(tuned_jit):
    """The same, but small jobs compile faster, since compiling is nearly all of their time."""

    def _options(self, leaves: list) -> tuple:
        small = all(getattr(leaf, "size", 1) <= _SMALL for leaf in leaves)
        return _WIDE + _QUICK * small

    @property
    def at_any_size(self) -> Callable:
        """The form that compiles soonest, for a sampler with no large scatter, outside a trace."""
        return self._with(_WIDE + _QUICK + _LIGHT)


class tiny_jit(quick_jit):
    """The same for a function that has no long loop: on tiny arrays its code is not optimised."""

    def _options(self, leaves: list) -> tuple:
        tiny = all(getattr(leaf, "size", 1) <= _TINY for leaf in leaves)
        return super()._options(leaves) + _PLAIN * tiny


_unchanged = jax.jit(lambda leaves: leaves)


def on_device(tree: Any) -> Any:
    """`jax.device_put`, even in a trace. Many small arrays go ten times as fast through a call."""
    leaves, structure = jax.tree.flatten(tree)
    with jax.ensure_compile_time_eval():
        small = sum(leaf.size for leaf in leaves) <= 2**15
        return jax.tree.unflatten(
            structure, _unchanged(leaves) if small else jax.device_put(leaves)
        )


# --------------------------------------------------------------------------------------------------
# Running a loop on a CPU as one piece of machine code, rather than one operation at a time.
#
# jaxlib 0.12 does so unasked. 0.10.2 and 0.11 do so only for a step that touches under 1 kB, or for
# a call that is marked, which makes NUTS five times as fast. They abort on a marked call with an
# unused argument, so a primitive keeps the call whole until it is lowered, and prunes it then.

_MARKS = jaxlib.version.__version__.startswith(("0.10.2", "0.11."))

LONGEST_SUM = 4000
"""XLA hands a longer sum to a library, which one kernel cannot call."""


def one_kernel(function: Callable, plain: Callable | None = None) -> Callable:
    """`function`, compiled as one kernel where that must be asked for.

    It may hold loops, branches, slices, elementwise arithmetic and short sums, but no gather,
    scatter, sort or matrix product.

    Args:
        plain: An equal function that closes over no array, for use when differentiating or
            vectorising, and on other platforms and releases. The default is `function`.
    """
    if not _MARKS:
        return plain or function

    def call(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        leaves, form = jax.tree.flatten(arguments)
        split = len(closed.consts)

        def own(*flat: Any) -> list:
            return jax.core.eval_jaxpr(closed.jaxpr, flat[:split], *flat[split:])

        def other(*flat: Any) -> list:
            return jax.tree.leaves((plain or function)(*jax.tree.unflatten(form, flat[split:])))

        forms = {"own": own, "plain": own if plain is None else other}
        found = _kernel.bind(*closed.consts, *leaves, **forms, results=tuple(closed.out_avals))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return call


def _plain(*flat: Any, plain: Callable, **_: Any) -> list:
    return plain(*flat)


def _marked(*flat: Any, own: Callable, plain: Callable, results: tuple) -> list:
    if any(0 in np.shape(x) for x in results):
        return plain(*flat)
    closed = jax.make_jaxpr(own)(*flat)
    pruned, used = partial_eval.dce_jaxpr(closed.jaxpr, True)
    arguments = [x for x, needed in zip(flat, used, strict=True) if needed]
    if closed.consts or any(0 in np.shape(x) for x in arguments):
        return plain(*flat)
    arguments = jax.lax.optimization_barrier(arguments)  # XLA would move a constant into the call

    def using_every_argument(*given: Any) -> list:
        """XLA's own simplifications may leave an argument unused, too."""
        firsts = (x[(0,) * x.ndim].real.astype(float) for x in given)
        return [*jax.core.eval_jaxpr(pruned, (), *given), sum(firsts, np.float64(0.0))]

    found = jax.jit(using_every_argument)(*arguments)
    found = set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier(found)[:-1]


def _tangents(primals: tuple, tangents: tuple, *, plain: Callable, **_: Any) -> tuple:
    moving = {k: x for k, x in enumerate(tangents) if not isinstance(x, ad.Zero)}

    def of_moving(values: dict) -> list:
        return plain(*(values.get(k, x) for k, x in enumerate(primals)))

    return jax.jvp(of_moving, ({k: primals[k] for k in moving},), (moving,))


def _batched(flat: tuple, axes: tuple, *, plain: Callable, results: tuple, **_: Any) -> tuple:
    return jax.vmap(plain, tuple(axes))(*flat), [0] * len(results)


_kernel = Primitive("one_kernel")
if _MARKS:  # no other release needs these modules, or has to have them
    from jax.experimental.xla_metadata import set_xla_metadata
    from jax.interpreters import ad, batching, mlir, partial_eval

    _kernel.multiple_results = True
    _kernel.def_impl(_plain)
    _kernel.def_abstract_eval(lambda *flat, results, **_: results)
    mlir.register_lowering(_kernel, mlir.lower_fun(_plain))
    mlir.register_lowering(_kernel, mlir.lower_fun(_marked), platform="cpu")
    ad.primitive_jvps[_kernel] = _tangents
    batching.primitive_batchers[_kernel] = _batched


def computed_once(x: Any) -> Any:
    """`x`, which XLA would otherwise compute again inside each of its users.

    It never repeats a division. This divisor is 1, which LLVM can see and XLA cannot.
    """
    one = np.ones((), x.dtype).view(f"u{x.dtype.itemsize}")
    sign = jax.lax.bitcast_convert_type(x, one.dtype) >> one.dtype.type(8 * one.itemsize - 1)
    return x / jax.lax.bitcast_convert_type((sign >> one.dtype.type(1)) + one, x.dtype)


def unfused(x: Any) -> Any:
    """`x`, for an array of random numbers that may be padded, as a `cumsum` does.

    jaxlib 0.11.2 would fuse the cipher with the padding, and not finish compiling that.
    """
    return jax.lax.optimization_barrier(x) if jaxlib.version.__version__.startswith("0.11.") else x


_LAYOUT = frozenset({"broadcast_in_dim", "reshape", "squeeze", "slice", "convert_element_type"})
_WORTH_STORING = 5  # operations
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_ELEMENTWISE = """
    abs add add_any and bitcast_convert_type concatenate copy cos div eq exp expm1 ge gt
    integer_pow iota is_finite le log log1p logistic lt max min mul ne neg not or pad pow rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin split sqrt square
    stack stop_gradient sub tanh transpose unstack
"""
_ARITHMETIC = _LAYOUT | frozenset(_ELEMENTWISE.split())


class _Value(NamedTuple):
    """Equal computations get equal numbers."""

    number: int
    array: Any  # None if it depends on the loop's state, while outside the loop
    constant: bool
    cost: int  # the operations that each of its users would repeat


class _NotArithmetic(Exception):
    pass


def lightened(step: Callable, *arguments: Any) -> Callable | None:
    """A loop's step, with all that does not depend on its arguments computed now, and only once.

    XLA's CPU backend does not move such work out of a loop, and it repeats shared work in each of
    its users. Returns None unless the step is plain
    arithmetic, which is also what `one_kernel` needs.
    """
    closed, shapes = jax.make_jaxpr(step, return_shape=True)(*arguments)
    numbers: dict[Any, int] = {}
    invariant: dict[int, list] = {}
    users: dict[int, set[int]] = collections.defaultdict(set)

    def value(key: Any, array: Any, constant: bool = False, cost: int = 0) -> _Value:
        return _Value(numbers.setdefault(key, len(numbers)), array, constant, cost)

    def run(jaxpr: Any, given: list[_Value], known: dict[int, list]) -> list[_Value]:
        found = dict(zip(jaxpr.jaxpr.invars, given, strict=True))
        found |= {
            x: value(id(y), y) for x, y in zip(jaxpr.jaxpr.constvars, jaxpr.consts, strict=True)
        }

        def read(x: Any) -> _Value:
            return value((repr(x.val), x.aval), x.val, True) if isinstance(x, Literal) else found[x]

        for eqn in jaxpr.jaxpr.eqns:
            name, inputs = eqn.primitive.name, list(map(read, eqn.invars))
            if name in _CALLS:
                found |= zip(eqn.outvars, run(eqn.params[_CALLS[name]], inputs, known), strict=True)
                continue
            if name not in _ARITHMETIC:
                raise _NotArithmetic
            own = value((name, repr(eqn.params), *(x.number for x in inputs)), None).number
            constant, arrays = all(x.constant for x in inputs), known.get(own)
            for x in inputs:
                users[x.number].add(own)
            number = value((own, 0), None).number
            cost = (name not in _LAYOUT) + sum(x.cost for x in inputs)
            cost *= not (constant or own in invariant or name in ("div", "exp", "log"))
            shared = (
                cost >= _WORTH_STORING
                and len(users[number]) > 1
                and eqn.outvars[0].aval.dtype.kind == "f"
            )
            if arrays is None and all(x.array is not None for x in inputs):
                arrays = eqn.primitive.bind(*(x.array for x in inputs), **eqn.params)
                arrays = arrays if eqn.primitive.multiple_results else [arrays]
                arrays = list(map(computed_once, arrays)) if shared else arrays
                # XLA simplifies constants and fuses broadcasts, if it sees them in the loop.
                if known is not invariant or not (constant or name in _LAYOUT):
                    known[own] = arrays
            for k, x in enumerate(eqn.outvars):
                found[x] = value((own, k), arrays and arrays[k], constant, cost * (not shared))
        return list(map(read, jaxpr.jaxpr.outvars))

    def with_arguments(leaves: list, known: dict[int, list]) -> Any:
        found = run(closed, [value(("argument", k), x) for k, x in enumerate(leaves)], known)
        return jax.tree.unflatten(jax.tree.structure(shapes), [x.array for x in found])

    try:
        with_arguments([None] * len(closed.in_avals), invariant)
    except _NotArithmetic:
        return None
    return lambda *given: with_arguments(jax.tree.leaves(given), dict(invariant))
