"""What the solvers are checked against.

convex_programme   the optimum for Gaussian inputs from CVXPY, with its own `energy_model` in NumPy
nda_fsa            the paper's two algorithms for finding the epochs
plain_monte_carlo  mutual information in plain JAX, against which the estimator is timed
"""
