"""Splits, comparisons and systematic errors. See docs/error-budget.md."""
