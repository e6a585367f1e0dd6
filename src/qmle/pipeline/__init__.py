"""What the command line, Python and the workflow all run. Private."""
