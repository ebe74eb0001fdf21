"""A model's formulas: their calculus, their structure, their print and their generated code."""
