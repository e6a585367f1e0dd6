"""The stored formats, and the exports for other tools. See docs/reference/file-formats.md."""
