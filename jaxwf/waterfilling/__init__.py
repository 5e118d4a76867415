"""Everything that follows from a water level.

One call, `allocation.allocate(demand, budget)`, solves each problem here. A `demand` says what a slot takes
at a `level`, and the `search` finds the levels at which the demand meets the energy budget.

load          a demand behind a *radio*, as the few arrays that the search works on
peak, lossy/  the radios with a peak power, and with circuit power and a charging loss
mercury       the demand of parallel streams, from which `closed_form` and `ordering` make a solution
choices/      the choice of modulation, as a demand that is made of other demands
projection    the demand whose allocation is the nearest feasible point
even_power    the demand that spreads the energy evenly, with no knowledge of the channels
bounds/       the demands whose worth bounds the bits of any precoder
"""
