"""The public solver functions. Each checks its arguments, and calls a solver from the layers below.

closed_forms  mercury/water-flowing and its baselines, the upper bound, and the projection
no_precoding  the baseline that knows nothing of the channels
optimizers    the gradient solvers for powers and rotations
certificates  the certified bound for two streams
online        causal policies
padding       pads the closed forms' and the optimisers' problems to a few shapes, to reuse compiled code
"""
