"""The path of a call over several axes."""
