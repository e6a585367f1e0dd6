"""A survey in the workflow: its config, its runs and variants, and its final files."""
