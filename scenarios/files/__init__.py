"""Readers of files as people, spreadsheets and publishers write them."""
