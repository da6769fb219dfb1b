"""The book through the years: its run-off, its profit, its prices and what a ledger needs."""
