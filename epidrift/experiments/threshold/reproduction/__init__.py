"""R0: which terms of the drift are new infections, and the next-generation matrix.

The growth rate needs only the Jacobian F − V, but R0 needs F and V apart.

1. `pieces` multiplies the drift out, without its counters, and gives each product its rate.
2. `roles` holds the rule that says which pieces are new infections, and which are a convention.
3. `terms` collects the pieces into the table that users see, or follows the user's own choice.
4. `next_generation` builds F and V from that table, and checks that they are admissible.

Every admissible split of F − V puts R0 on the same side of 1 (van den Driessche and Watmough 2002).
"""
