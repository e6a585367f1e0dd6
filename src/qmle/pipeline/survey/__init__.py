"""A survey as a client of the workflow: config → runs → index → plan → jobs."""
