"""Hold-out validation: what to hide, how well straight lines predict it, and the scores."""
