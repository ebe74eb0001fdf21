"""R0: which terms are new infections, and the next-generation matrix."""
