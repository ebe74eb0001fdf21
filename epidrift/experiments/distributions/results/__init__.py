"""What users get: the distribution of the states, a first passage, or the linear noise."""
