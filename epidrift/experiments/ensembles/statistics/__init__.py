"""What is asked of paths: peaks, passages, averages and quantiles, with their errors."""
