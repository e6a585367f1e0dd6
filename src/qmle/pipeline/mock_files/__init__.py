"""Mocks written as the files that surveys release, with their truth beside them."""
