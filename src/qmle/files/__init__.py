"""Opening, writing and recognising any file."""
