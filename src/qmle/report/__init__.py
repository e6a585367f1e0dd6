"""What an estimate shows its user: the summary, the plots and the folder of outputs."""
