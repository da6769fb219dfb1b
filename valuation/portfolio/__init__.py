"""The book of policies, and its reader."""
