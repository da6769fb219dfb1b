"""From the run file to a checked model."""
