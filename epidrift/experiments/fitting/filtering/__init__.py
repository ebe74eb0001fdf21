"""The state-space model, its particle filter and its likelihood."""
