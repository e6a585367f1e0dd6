"""The paper as a client of the workflow: its config, its runs on mocks, and their jobs."""
