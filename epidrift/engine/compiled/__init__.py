"""The kernel compiler: from formulas to machine code that steps blocks of paths.

A block is one array of (rows, lanes), with a lane for each path. Only a model's formulas are
compiled for that model. The loop that steps through time is compiled once, and calls them by
their address. From the top down:

- `kernel` is that loop. It turns a scheme's `UpdateRule` into an integrator.
- `blocks` has what every such loop needs: moving paths into a block and out, and calling formulas.
- `lanes` plans the passes that evaluate some formulas on every lane, as a `LaneCode`.
- `constants` lays out the numbers that all lanes share.
- `lowering` writes the passes as loops in LLVM's intermediate representation.
- `emitter` translates the arithmetic inside those loops.
- `elementary` gives it an exp, a log and a power that can be vectorised.
"""
