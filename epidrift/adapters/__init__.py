"""How an equation is solved: the noise, the solver records and one module for each library."""
