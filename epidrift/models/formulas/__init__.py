"""The equations of a model, its transitions and events, and the calculus on them."""
