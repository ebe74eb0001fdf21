"""Events between the steps of any integrator: at set times, at random, or on a condition.

- `rows` lays out a path: its states, and what each event remembers.
- `loop` halts an integrator wherever an event may fire, and compiles the events' formulas.
- `firing` is the compiled code that decides which events fire at such a halt, and fires them.
- `faults` names what an event may not do, and words the errors.

The reference solvers fire events by separate code, which shares only `rows` and `faults`.
"""
