"""The commands that only show what there is: the models, the solvers, and one model's equations."""
