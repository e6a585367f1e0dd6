"""What the workflow's rules share, whether they serve the paper or a survey."""
