"""Tracers: objects that stand in for NumPy arrays, and record what is done to them.

The basic tracer, in `traced`, holds a SymPy expression for each entry. `operations` says what each
NumPy function does to those.

A table of a million rows, or a 1,000 × 1,000 contact matrix, is too large for that. The tracers in
`lazy` keep such arrays as data, and are "written out", entry by entry, only if nothing else serves.
`stored` has that data, `matrices` the algebra on it, and `lazy_calls` the NumPy calls that can be
traced without writing anything out.
"""

from epidrift.models.tracing.tracers import lazy_calls, traced

# The base class offers every call to the lazy tracers, which it cannot import.
traced.Traced.lazy_call = lazy_calls.lazy_call
