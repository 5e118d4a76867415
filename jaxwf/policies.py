"""Causal (online) policies, which choose each slot's powers without knowing future arrivals or channels.

An `Observation` is what the transmitter knows in one slot, and a `Policy` turns observations into powers.
`flowing_window` and `adaptive` make the two built-in policies. `jaxwf.simulate` runs a policy over a whole
problem, and the example of `Policy` steps one by hand, one slot at a time.
"""

from jaxwf.causal.adaptive import adaptive
from jaxwf.causal.policy import Observation, Policy
from jaxwf.causal.window import flowing_window

__all__ = ["Observation", "Policy", "adaptive", "flowing_window"]
