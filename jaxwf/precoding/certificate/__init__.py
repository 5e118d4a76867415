"""A bound on the bits of every linear precoder for two streams, close enough to certify an optimum.

Information is in nats divided by the prelog c throughout, so that its gradient in the Gram matrix
`A = V diag(x) Vᴴ` is the MMSE matrix E in both fields. The bound has two halves.

The first depends on the constellations alone. It is a *ceiling*: values on a grid of the modes' SNRs x, whose
bilinear interpolant is at least `I(V diag(x) Vᴴ)` for every V. The grid is cut into square *tiles*, each of
which is built on its own.

    grid               the grid, its tiles, and the ceiling that needs no sampling
    sphere             rotations as points of a sphere, and the part of it that the symmetries leave
    tangents           bounds I on a *cell* of SNRs and rotations by a tangent plane, with a margin for error
    branch_and_bound   splits cells until a tile's ceiling is close to the best rotation found
    tiles              reads shipped tiles, and builds and caches others
    mending            gives a pair table the better rotations that the branch and bound found

The second is Lagrange duality over the slots. It runs in NumPy, and so compiles nothing.

    ceiling            a whole ceiling, and the most that a channel gains at given prices of SNR
    dual               the dual function, which is a bound at any multipliers
    multipliers        finds the multipliers at which that bound is least
    bound              joins the two halves, and asks only for the tiles that a problem needs

docs/theory.md has the derivation.
"""
