"""The fitted constants of the adaptive policy."""

from typing import NamedTuple

from jax import Array


class Tuning(NamedTuple):
    """The constants in the equations of `forecast.py`, with the shipped values. Each may be traced.

    `python -m experiments policy_tuning` fits them afresh, and measures what each one earns. The shipped
    values are not its result; docs/online.md compares the two.

    Attributes:
        charge_weight: the weight of the starting charge in the mean harvest. It may be a typical packet or a
            full battery, so it counts for less than an arrival.
        charge_decay: the factor by which that weight falls with every slot, as real arrivals are seen.
        prior_slots: added to the slots behind the mean harvest. What exceeds 1 makes early estimates low.
        trust: the share of the mean harvest that a plan counts on in the long run. Running dry costs more
            than saving too much, since the bits are concave in the power.
        trust_packets: how many packets must be due for a plan to count on half of that share. A sum of few
            packets is uncertain.
        overflow_loss: the part of that share which is given up where one packet fills the battery.
        overflow_discount: the log discount of later slots at an overflow risk of 1. Saved energy may be lost.
        overflow_exponent: the power of the risk with which that discount grows.
        packet_discount: the log discount for each packet that is due before a slot, whatever the battery.
        deadline_discount: the log discount in deep fading, times the slots left. The forecast gives every
            stage its share of the best gains, which the last few slots seldom hold.
    """

    charge_weight: float | Array = 0.75
    charge_decay: float | Array = 0.78
    prior_slots: float | Array = 1.6
    trust: float | Array = 2 / 3
    trust_packets: float | Array = 1.3
    overflow_loss: float | Array = 0.45
    overflow_discount: float | Array = 0.55
    overflow_exponent: float | Array = 0.8
    packet_discount: float | Array = 0.003
    deadline_discount: float | Array = 0.6
