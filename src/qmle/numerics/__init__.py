"""Mathematics that knows no forest."""
