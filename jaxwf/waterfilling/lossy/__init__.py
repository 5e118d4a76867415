"""The radio of real hardware. Levels are logarithms here, so `exp(-level)` is the price of energy.

bursts          circuit power: the level at which a slot turns its radio on
charging        what a slot takes from the battery, with bursts and a charging loss
overflow        how much energy to let overflow, which is the one choice that levels cannot make
interior_point  the solver of that choice
planning        the order in which these and the level search run

Leakage belongs to the battery and not to the demand; see `search.stores`.
"""

from jaxwf.waterfilling.lossy.planning import search_on_hardware

__all__ = ["search_on_hardware"]
