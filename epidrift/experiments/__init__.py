"""What is asked of a model: simulation, comparison, thresholds and fits."""
