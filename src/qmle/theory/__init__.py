"""Models of the power spectrum and the mean flux. Private."""
