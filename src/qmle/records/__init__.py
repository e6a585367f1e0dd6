"""Plain data that pass between the stages: sums, counts, diagnostics, differences and error budgets."""
