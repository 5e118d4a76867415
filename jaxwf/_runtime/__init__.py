"""How jaxwf runs on JAX and the system: compilation, loops, caches and files. It knows nothing of radios.

compiling           `jit` that compiles a small problem quickly and a large one well
staging             running a small problem as compiled stages that the solvers share
driver              the loop over the steps of an algorithm, on the host or in a trace
reuse, fingerprint  reusing compiled code for a user's function
garbage             pausing Python's cycle collector while JAX traces
tracing, compat     whether a value is traced; what differs between versions of JAX
arrays, scans, sparse_map, records    operations on arrays, recursions over the slots, and pytrees
checks, progress_bar                  the checks of arguments, and the terminal's progress bar
caches, atomic, environment           the cache folders, safe writing, and what a result depends on
"""
