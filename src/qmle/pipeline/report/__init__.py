"""What an estimate tells its user: the summary, and the folder of outputs."""
