"""Methods over several axes: what each is given and returns, and the parts that they share."""
