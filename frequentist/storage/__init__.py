"""Results and models as plain data, for files and for pickles."""
