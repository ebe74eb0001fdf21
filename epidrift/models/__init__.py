"""What the equation is: declaration, tracing, calculus, structure and the catalogue."""
