"""What is ours and fast: the noise, the grids, the kernel compiler, exact jumps and threads."""
