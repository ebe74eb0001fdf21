"""The SymPy expressions that formulas are made of, and how they are read and rewritten."""
