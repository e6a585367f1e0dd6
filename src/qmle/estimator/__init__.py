"""From a piece of a forest to the sums d, b, t and F."""
