"""The growth rate of a small infection: Floquet and Lyapunov exponents, by two routes."""
