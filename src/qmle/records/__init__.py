"""Plain data that pass between the stages: sums, diagnostics, differences and budgets."""
