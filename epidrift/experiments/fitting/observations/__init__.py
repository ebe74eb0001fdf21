"""The data, and how they arise from a model's states."""
