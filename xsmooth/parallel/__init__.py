"""Run core functions over chunks: batches of series, maps and tiles. Internal."""
