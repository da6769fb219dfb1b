"""The hedge-based value of a book, and the instruments that can hedge it."""
