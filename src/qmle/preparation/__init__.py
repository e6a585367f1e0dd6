"""From forests as they were read to pieces: checks, masks, cuts, chunks and grids."""
