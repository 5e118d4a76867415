"""The Monte Carlo estimator for a CPU, in C++.

It does all that `montecarlo` does, on the same sample points, and the tests hold the two to each other. Each
lane of a SIMD vector is one sample. The constants are stated in Python, and reach C++ through a generated
header.

    build.py       compiles a library at first use, and caches it
    constants.py   writes the header of constants
    loading.py     registers the library with XLA, or warns that it is missing
    call.py        lays out the arguments of a call

    C++ file       Contents                                        JAX twin
    moments.cc     the entry point, the tasks and their sums       montecarlo.py, loops.py
    estimator.h    the choice of kernel, and the estimate          block.py
    choice.h       the range and the cost of the dense kernels     plan.py
    plan.h         each channel's variance reduction               plan.py
    sobol.h        scrambled Sobol points                          sampling.py
    sampling.h     symbols and noise                               sampling.py
    alphabet.h     the joint alphabet                              alphabet.py
    posterior.h    the result of a kernel                          kernels/posterior.py
    factored.h     the dense kernel for any alphabet               kernels/factored.py
    grid.h         the dense kernel for four PAMs                  kernels/factored.py
    tree.h         the kernel for when much can be pruned          kernels/pruned.py
    bits.h         the sums of the bit-wise (BICM) rate            kernels/bitwise.py

A *dense* kernel sums over every hypothesis. grid.h has its parts in nesting.h, axis.h, index_sums.h and
marginals.h. The other headers hold SIMD vectors, arrays, small matrices, the matrix product, the passage from
float32 to float64, and the threads.

The kernels differ from their twins in four ways:

- Four equiprobable PAMs, such as two streams of square QAM, have a dense kernel of their own. It nests the
  factored sum one dimension at a time, and so needs four exponentials per sample.
- In place of the pruned kernel there is a depth-first search of the sphere, with the same bound on the mass
  dropped. The search starts with the factors that `y` determines best, and so prunes the strong modes even
  when others are weak. A trial on fixed points chooses between the search and a dense kernel.
- Where float32 lacks the range for a dense kernel, that kernel computes in float64.
- The BICM rate is a second build of the same sources, and uses every kernel. Its factored kernel takes one
  more matrix product per dimension, its nested kernel a second pass, and its search also sums the hypotheses
  in which each bit is wrong.

A task is one piece of one scramble of one channel, and the tasks' sums are added in a fixed order. So a
result depends neither on the number of threads nor on the rest of the batch. Another vector width or compiler
changes a result only within rounding and the bound on the mass dropped.

The LMMSE receiver has no native code: `information.lmmse` is in JAX alone.
"""
