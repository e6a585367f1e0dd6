"""The stored formats, and the exports for other tools. See docs/file-formats.md."""
