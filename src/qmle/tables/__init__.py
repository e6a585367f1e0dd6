"""Every table that a user gives beside the spectra."""
