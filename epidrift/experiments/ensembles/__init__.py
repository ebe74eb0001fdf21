"""Many paths of a model, kept or summarised, and the answers that they give."""
