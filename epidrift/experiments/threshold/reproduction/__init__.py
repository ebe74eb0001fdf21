"""R0: which terms of the drift are new infections, and the next-generation matrix.

The growth rate needs only the Jacobian F − V, but R0 needs F and V apart, and a drift does not say
which of its terms are which. The modules work that out in this order:

1. `pieces` multiplies the drift out, and gives each product its sign and its slope.
2. `flows` pairs gains with losses: who loses the individuals that an infected state gains?
3. `incidence` gathers the pieces that make up transmission, such as β S I − β u S I.
4. `roles` adds infected births, and proposes sets of new infections.
5. `terms` collects the pieces into the table that users see, or follows the user's own choice.
6. `next_generation` builds F and V from that table.

The rules of steps 2 to 4 are heuristics. A wrong one can change R0, but not its side of 1, since
any valid split of F − V has the same threshold.
"""
