"""From a table and a formula to checked arrays: the one layer that validates input for every model."""
