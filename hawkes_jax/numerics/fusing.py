"""Running a loop on a CPU as one piece of machine code, rather than one operation at a time.

jaxlib 0.12 does so unasked. 0.10.2, the last release for Python 3.11, does so only for a step that
touches under 1 kB, or for a call that is marked. It aborts on a marked call with an unused
argument, so a primitive keeps the call whole until it is lowered, and prunes it then.
"""

from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax.extend.core import Literal, Primitive

_MARKS = jaxlib.version.__version__ == "0.10.2"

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
        firsts = (x[(0,) * x.ndim].astype(float) for x in given)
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


_LAYOUT = frozenset({"broadcast_in_dim", "reshape", "squeeze", "slice", "convert_element_type"})
_ELEMENTWISE = _LAYOUT | frozenset(
    "abs add add_any and bitcast_convert_type concatenate copy cos div eq exp expm1 ge gt "
    "integer_pow iota is_finite le log log1p logistic lt max min mul ne neg not or pad pow rsqrt "
    "select_n shift_left shift_right_arithmetic sign sin split sqrt square stack stop_gradient sub "
    "tanh transpose jit custom_jvp_call".split()
)


def _is_elementwise(jaxpr: Any) -> bool:
    inner = (x for eqn in jaxpr.eqns for x in eqn.params.values() if hasattr(x, "eqns"))
    return all(x.primitive.name in _ELEMENTWISE for x in jaxpr.eqns) and all(
        map(_is_elementwise, inner)
    )


def without_invariants(step: Callable, *arguments: Any) -> tuple[Callable, bool]:
    """A loop's step, with all that does not depend on its arguments computed once, now.

    XLA's CPU backend does not move such work out of a loop. Also returns whether the rest is
    plain arithmetic, as `one_kernel` needs.
    """
    closed, shapes = jax.make_jaxpr(step, return_shape=True)(*arguments)
    jaxpr, inside, outside = closed.jaxpr, [], []
    varying, costly, moved = set(jaxpr.invars), set(jaxpr.constvars), []
    for eqn in jaxpr.eqns:
        used = {x for x in eqn.invars if not isinstance(x, Literal)}
        if used & varying:
            varying.update(eqn.outvars)
            inside.append(eqn)
            continue
        outside.append(eqn)
        if used & costly:
            costly.update(eqn.outvars)
        if used & costly and eqn.primitive.name not in _LAYOUT:
            moved += eqn.outvars
        else:  # XLA simplifies constants and fuses broadcasts, if it sees them in the loop
            inside.append(eqn)
    unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    before = jaxpr.replace(invars=[], outvars=moved, eqns=outside, debug_info=unnamed)
    constants = [*closed.consts, *jax.core.eval_jaxpr(before, closed.consts)]
    rest = jaxpr.replace(constvars=[*jaxpr.constvars, *moved], eqns=inside)

    def lighter(*given: Any) -> Any:
        found = jax.core.eval_jaxpr(rest, constants, *jax.tree.leaves(given))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return lighter, _is_elementwise(rest)
