"""`lifecube validate`: published figures, computed again."""
