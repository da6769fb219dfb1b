"""`lifecube report`: one page that holds all that a reviewer asks of a result."""
