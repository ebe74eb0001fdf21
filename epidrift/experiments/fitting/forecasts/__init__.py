"""What follows from a fit or a posterior: forecasts and hidden states."""
