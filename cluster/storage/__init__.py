"""Where inputs, results and unfinished runs are kept: on a disk or on S3."""
