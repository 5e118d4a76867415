"""The posterior of `x` in `y = R x + w`, summed over a block of samples.

`R`, called `root`, is upper triangular, and `x = (a, b)` has two independent halves. `factored` is the
fastest kernel while its numbers stay in range, and `pruned` takes over at high SNR. Both return a
`Posterior`. Samples run along the last axis.
"""
