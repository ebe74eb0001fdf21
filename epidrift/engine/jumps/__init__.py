"""Whole individuals: exact jumps, and Euler-multinomial steps."""
