"""Convert between pytrees and plain arrays with one row per item.

Plain NumPy arrays can be sliced into chunks, hashed, sent to devices and saved. NumPy cannot hold a typed
PRNG key, so a key travels as its integer data and is wrapped again afterwards.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwf._runtime.fingerprint import is_key
from jaxwf._runtime.tracing import is_traced

_ACCEPTED_FORMS = (
    "pass a list with one entry an item, or a pytree whose arrays all have the items on their first axis"
)


class Layout(NamedTuple):
    """The information needed to turn a list of plain arrays back into a pytree."""

    structure: Any  # JAX's tree definition
    generators: tuple  # for each leaf, the generator if it is a PRNG key, else None

    def restore(self, arrays: Sequence) -> Any:
        return self.structure.unflatten(
            array if generator is None else jax.random.wrap_key_data(array, impl=generator)
            for array, generator in zip(arrays, self.generators, strict=True)
        )


def flatten(tree: Any) -> tuple[list, Layout]:
    """The leaves of `tree`, with PRNG keys replaced by their data, and the layout that restores it."""
    leaves, structure = jax.tree.flatten(tree)
    generators = tuple(jax.random.key_impl(leaf) if is_key(leaf) else None for leaf in leaves)
    arrays = [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in leaves]
    return arrays, Layout(structure, generators)


def _on_host(leaf: Any) -> np.ndarray:
    """`leaf` as a NumPy array, in the dtype that JAX would give it."""
    array = np.asarray(leaf)
    if array.dtype.kind in "OSUMm":  # objects, bytes, text, dates and durations
        raise TypeError(
            f"`items` holds a {type(leaf).__name__}, not numbers; keep names and options in `function`."
        )
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _stack_list(items: list) -> tuple[list[np.ndarray], Layout]:
    first, layout = flatten(items[0])
    columns = [[_on_host(leaf)] for leaf in first]
    for index, item in enumerate(items[1:], 1):
        leaves, other = flatten(item)
        arrays = [_on_host(leaf) for leaf in leaves]
        if other != layout or any(
            (array.shape, array.dtype) != (column[0].shape, column[0].dtype)
            for array, column in zip(arrays, columns, strict=True)
        ):
            raise ValueError(
                f"`items`[{index}] differs from `items`[0] in shapes, types, constellations, choices of "
                "modulation or which limits are set; map each kind separately. An infinite limit can stand "
                "for none."
            )
        for array, column in zip(arrays, columns, strict=True):
            column.append(array)
    return [np.stack(column) for column in columns], layout


def stack_items(items: Any) -> tuple[list[np.ndarray], Layout]:
    """The leaves of a list of items, or of a stacked pytree, as NumPy arrays with one row per item."""
    if is_traced(items):
        raise TypeError("batch.map runs on the host and cannot be traced; inside jit or grad, use jax.vmap.")
    if not jax.tree.leaves(items):
        raise ValueError(f"`items` is empty; {_ACCEPTED_FORMS}.")
    if isinstance(items, list):
        return _stack_list(items)
    leaves, layout = flatten(items)
    arrays = [_on_host(leaf) for leaf in leaves]
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(items)]
    if len({shape[:1] for shape in shapes}) > 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(f"`items` has arrays of shapes {shapes}; {_ACCEPTED_FORMS}.")
    return arrays, layout
