"""Random numbers, and ways to get more from each of them."""
