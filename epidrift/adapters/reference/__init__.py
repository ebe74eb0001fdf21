"""The textbook programs in plain NumPy, against which all others are checked.

They share the formulas and the noise with the compiled loops, and none of their logic.
"""
