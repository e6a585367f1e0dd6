"""Running an estimate: index, plan, batches and iterations, on one machine or in the workflow."""
