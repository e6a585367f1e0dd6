"""Settings in: YAML, lyspeq configs, and the files that they point to."""
