"""The kernel compiler: from formulas to machine code that steps blocks of paths."""
