"""What is optimised, and how a schedule is scored. Nothing here searches for anything.

problem, solution   the two pytrees that every solver takes and returns
modulation          the choices of adaptive modulation, of which fixed inputs are the simplest case
choice_parts        the streams and groups that those choices have in common
hardware, battery   the figures of a real node, and the equations of its energy
idle_reserve        what an offline schedule owes to the idle power
energy_budget       the same equations as the constraints that the solvers need
prepared_problem    a problem as the arrays that the solvers work on, and a schedule as a solution
precoders           the matrices `B = U diag(√p) Vᴴ`, and the checks of a user's powers and rotations
evaluation          the bits that given powers and rotations carry, or a solution on other channels
scoring             those bits for each choice of modulation, by quadrature or by Monte Carlo
effective_channels  the channels `G = H B` that are scored
stream_groups       the groups of streams that interfere, whose rates add up
"""
