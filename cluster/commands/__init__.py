"""What the commands other than `run` do, and what all of them print."""
