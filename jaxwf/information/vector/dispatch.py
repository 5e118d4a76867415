"""Run the estimator that suits the device: native code on a CPU, and JAX code elsewhere.

`moments` is a JAX primitive of its own, so the choice waits until a program is lowered for a device. A CPU
then neither traces nor compiles the JAX kernels, and no other device sees a native call.

The primitive itself is never differentiated or vmapped. `derivatives` supplies the derivatives, and a
batching rule turns a caller's `vmap` into a longer loop over channels, so that the working memory does not
grow with the batch.
"""

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Float

from jaxwf._runtime.checks import float_dtype
from jaxwf.information.vector import loops, montecarlo
from jaxwf.information.vector.alphabet import Alphabet, is_labelled
from jaxwf.information.vector.montecarlo import Moments
from jaxwf.information.vector.native import build, call, loading
from jaxwf.information.vector.native.build import Variant
from jaxwf.information.vector.sampling import Sampling


class Lowering(NamedTuple):
    """How `moments` is to be lowered. A caller applies these choices with `lowering_with`."""

    scratch_bytes: float = math.inf  # the JAX kernels shrink their blocks to about this much memory
    native: bool = True  # whether a CPU may use the native kernels


_lowering = contextvars.ContextVar("lowering", default=Lowering())  # noqa: B039 (it is immutable)


@functools.cache
def _wants_native() -> bool:
    """Whether `JAXWF_BACKEND` allows native code. It is read once: compiled code cannot follow a change."""
    name = os.environ.get("JAXWF_BACKEND", "").strip().lower()
    if name not in ("", "native", "jax"):
        raise ValueError(f"JAXWF_BACKEND is {name!r}; set it to 'jax' or 'native', or leave it unset.")
    return name != "jax"


def _on_cpu() -> bool:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def backend() -> Literal["native", "jax"]:
    """Say which implementation estimates the mutual information on JAX's default device.

    The native back end is C++ code, and needs a CPU and a C++ compiler. It is compiled at its first use, so
    this call may take the few seconds of that build. The JAX back end runs everywhere else. To force it, set
    `JAXWF_BACKEND=jax` in the environment before the first call. Both back ends draw the same samples and
    have the same derivatives, so their results differ only in the last digits.

    Returns:
        `"native"` or `"jax"`.

    Raises:
        ValueError: if `JAXWF_BACKEND` is set to anything but those two names.

    Example:
        >>> import jaxwf as wf
        >>> wf.backend() in ("native", "jax")
        True
    """
    return "native" if _wants_native() and _on_cpu() and loading.load(Variant(float_dtype())) else "jax"


def expects_native() -> bool:
    """Whether the native kernel will be used unless its build fails. Unlike `backend`, this never waits."""
    return _wants_native() and _on_cpu() and _has_compiler()


@functools.cache  # each step of an ascent asks, and a search of the PATH is slow
def _has_compiler() -> bool:
    return bool(build.compiler_command())


def kernels_name() -> str:
    """A name for the estimator's code, for the keys of caches: "jax", or the native library's file name.

    Unlike `backend`, this tells one compiler's library from another's, and builds nothing.
    """
    if _wants_native() and _on_cpu():
        with contextlib.suppress(build.BuildError):
            return build.library_name(Variant(np.dtype(float)))
    return "jax"


def build_in_background(dtype: np.dtype, bitwise: bool = False) -> None:
    """Start to build the native library in a thread, if the default device will use it."""
    if _wants_native() and _on_cpu():
        loading.start(Variant(dtype, bitwise))


@contextlib.contextmanager
def lowering_with(choices: Lowering) -> Iterator[None]:
    """Apply `choices` to the programs that are lowered inside this context.

    JAX's caches are not keyed by `choices`, so lower only a function that was jitted for these choices alone.
    """
    token = _lowering.set(choices)
    try:
        yield
    finally:
        _lowering.reset(token)


# The primitive's first three operands are placeholders with the types of the three results. The other
# operands are the leaves of the arguments of `moments`, and the parameter `tree` is their structure.
_primitive = Primitive("jaxwf_moments")
_primitive.multiple_results = True
_primitive.def_abstract_eval(lambda *types, tree: types[: len(Moments._fields)])


@_primitive.def_impl
def _eagerly(*operands: Array, tree: Any) -> list:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_primitive.bind, tree=tree))(*operands)


def _lower(array_size: int, context: Any, *operands: Any, tree: Any, native: bool = False) -> Any:
    """The lowering rule. `native` says whether the platform can run the native library."""
    placeholders = len(Moments._fields)
    leaves = operands[placeholders:]
    _, alphabet, _, _ = tree.unflatten(leaves)
    dtype, choices = context.avals_in[0].dtype, _lowering.get()
    # An exported program may run in another process, where the library is not loaded.
    exported = context.module_context.lowering_parameters.for_export
    allows_native = native and choices.native and not exported and _wants_native()
    implementation: Callable
    if allows_native and loading.load(Variant(dtype, is_labelled(alphabet))):
        implementation = call.moments
    else:
        size = loops.fitted_array_size(array_size, choices.scratch_bytes, dtype)
        implementation = functools.partial(montecarlo.moments, array_size=size)

    def plain(types: list) -> list:
        """Drop the axes of `shard_map` over which values vary, which were checked during tracing."""
        return [jax.core.ShapedArray(t.shape, t.dtype) for t in types]

    context = context.replace(
        avals_in=plain(context.avals_in[placeholders:]), avals_out=plain(context.avals_out)
    )
    return mlir.lower_fun(lambda *arrays: implementation(*tree.unflatten(arrays)))(context, *leaves)


mlir.register_lowering(_primitive, functools.partial(_lower, loops.CPU_ARRAY_SIZE, native=True), "cpu")
mlir.register_lowering(_primitive, functools.partial(_lower, loops.GPU_ARRAY_SIZE))


@jax.custom_batching.custom_vmap
def moments(
    channels: Float[Array, "B rows D"], alphabet: Alphabet, keys: Array, sampling: Sampling
) -> Moments:
    """Estimate the information and the MMSE matrix of each real channel, for inputs from `alphabet`.

    A single key gives all channels the same sample points. An array of `B` keys gives each channel its own.
    """
    build_in_background(channels.dtype, is_labelled(alphabet))
    leaves, tree = jax.tree.flatten((channels, alphabet, keys, sampling))
    # Under shard_map, the results must vary over every mesh axis that an argument varies over. A sum of all
    # the arguments has that type, so the placeholders are made from it. The sum is never computed.
    traced = jax.tree.leaves((channels, alphabet, jax.random.key_data(keys), sampling))
    placeholder = sum(jnp.sum(leaf).astype(channels.dtype) for leaf in traced)
    batch, _, size = channels.shape
    results = [jnp.broadcast_to(placeholder, shape) for shape in ((batch,), (batch,), (batch, size, size))]
    return Moments(*_primitive.bind(*results, *leaves, tree=tree))


@moments.def_vmap
def _batching_rule(size: int, batched: list, *arguments: Any) -> tuple[Moments, Any]:
    """Fold a caller's vmap into the axis of channels. JAX's own rule would widen every block instead."""
    channels, alphabet, keys, sampling = arguments
    channels_batched, alphabet_batched, keys_batched, sampling_batched = batched
    all_batched = Moments(True, True, True)  # type: ignore[arg-type]
    # The channels of one call share an alphabet and a sampling, so a batch of either takes one call each.
    if any(jax.tree.leaves((alphabet_batched, sampling_batched))):

        def element(index: Array) -> Moments:
            return moments(*jax.tree.map(lambda x, on: x[index] if on else x, list(arguments), batched))

        return lax.map(element, jnp.arange(size)), all_batched
    channels = channels if channels_batched else jnp.broadcast_to(channels, (size, *channels.shape))
    shape = channels.shape[:2]
    if keys.ndim:
        keys = jnp.broadcast_to(keys.reshape(size if keys_batched else 1, -1), shape).ravel()
    found = moments(channels.reshape(-1, *channels.shape[2:]), alphabet, keys, sampling)
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), found), all_batched
