"""The engine: it runs a solver on a problem, and holds all of epidrift's own compiled loops.

Running a solver:

- `problem` is the contract with an adapter: a `Problem` goes in, and an integrator comes out.
- `grid` has the times of the steps, and `noise` the Brownian increments, which `philox` generates.
- `run` feeds an integrator its noise, a window of steps at a time, and collects the results.
- `piecemeal` cuts a problem down for an adapter that needs equal steps and one set of parameters,
  and hands it the logarithms of states.
- `parallel` spreads tasks over threads or an executor, and `sidecar` runs them in another process.

Compiled loops:

- `compiled` steps SDEs, `events` fires events between steps, and `jumps` moves individuals.
- `particles` is the particle filter's loop over the data.
- `jit` compiles and caches them, with the types of `signatures` and the help of `intrinsics`.

Importing Numba is slow, so other packages import a module of compiled code where they first use it.

In an array the paths are the last axis. Compiled code works on a *block* of paths that is small
enough to stay in the processor's cache. A path's place in its block is its *lane*.
"""
