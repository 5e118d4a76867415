"""Apply one function to many problems: in chunks, across devices and processes, and with checkpoints.

A *sweep* is one call of `map`, its *items* are the arguments that the function is applied to, and a *chunk*
is the set of items that the devices compute in one go.
"""

# The files of this package:
#   mapping.py        `map`, the loop over chunks
#   stacking.py       the items and results as plain arrays with one row per item
#   chunk_program.py  the compiled program that computes one chunk within a memory limit
#   checkpoint.py     the files of a checkpoint folder in formats 1 to 4, and `load`
#   schema.py         the structure of a result as JSON, which lets `load` do without pickle
#   resuming.py       the decision whether a folder belongs to the sweep that wants to resume in it

from jaxwf.batch.checkpoint import load
from jaxwf.batch.mapping import map

__all__ = ["load", "map"]
