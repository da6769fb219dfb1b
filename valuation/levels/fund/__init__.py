"""A with-profit fund: its assets, its members' accounts, and the rule that shares its book return."""
