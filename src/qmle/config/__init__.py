"""Settings files and lyspeq's configs."""
