"""Results as plain data, and their tables, tests and figures."""
