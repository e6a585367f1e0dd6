"""The checks on the data. See docs/checks.md."""
