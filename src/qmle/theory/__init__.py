"""Physical models: the fiducial power and its fit, the log-normal flux, and the lines of strong absorbers."""
