"""The gradient solvers, which optimise the powers p and the rotations V of the precoders B = U diag(√p) Vᴴ.

    maximise  Σₙ I(Vₙ diag(λₙ pₙ) Vₙᴴ)   over unitary Vₙ, and pₙ ≥ 0 within the energy constraints.

I is the rate of the problem's receiver, and λ holds the gains of the channel's modes. The constraints are
energy causality, the battery's capacity and the peak power. The mutual information is concave in p but not in
V, so the search over V needs several starts, and finds a local optimum.

`solver` optimises both p and V, and `powers` optimises p for given V. Their callers in `jaxwf.api` check and
pad the arguments. `choices` puts a choice of modulation on top of `solver`. Data flow one way through
these stages, and `solver` shows all of them:

    Choice    method, effort          the groups of streams; tables or starts; how many samples and steps
    Problem   coordinates, groups     power in units of its mean; streams and modes in rank order
    Start     starts                  the user's start, then ever larger random turns away from the
                                      permutation that pairs large alphabets with strong modes
              tables, exchange        rotations from the pair tables, or from similar channels
    Ascent    ascent, unitary         a damped diagonal Newton step in p, projected exactly in the same
                                      metric; a step of an optax optimiser along the unitary group in V
              multistart              each channel keeps the start with the largest Lagrangian
    Score     optimum                 fresh samples, and the gain that one more Newton step predicts
              shortfall               for a user's objective, bounds on what other powers could add
    Solution  goals, report           the better of the search's result and the closed form
              optimal_value           the derivative of the optimal value, by the envelope theorem

The ascent sees only an `objective.Objective`: a noisy value, its gradients, and a model of its curvature.
`rate_objective` gets all three from the MMSE matrix, or from the matrix that takes its place for another
receiver. `user_objective` gets them from `jax.grad` of a user's function.

`ProjectedGradient`, `Multistart` and `PowerShortfall` are each an `Algorithm`, with pure `init`, `step` and
`finish`. `jaxwf._runtime.driver` runs the steps in a Python loop for concrete arguments, and in a JAX loop
under `jit` or `vmap`, so the solvers have one code path for both.

`certificate` bounds what any precoder for two streams can carry, and so shows how good a local optimum is.

Terms that all modules use:

    channel     one subcarrier in one slot. Arrays are (K, F, N): K modes, F subcarriers and N slots
    group       streams that are rotated together, and apart from all other streams
    bundle      the groups that have the same constellations
    layout      all the bundles of a problem
    rank order  streams from the largest alphabet down, and modes from the strongest down
    turn        a step Ω along the unitary group, from V to about V exp(Ω)
    multiplier  the Lagrange multiplier of a slot's energy, in units of the objective per unit of power
"""
