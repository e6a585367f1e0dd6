"""The figures, tables and claims of the paper, from result files. Private."""
