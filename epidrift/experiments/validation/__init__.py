"""Whether a solver, a step or a diffusion approximation can be trusted."""
