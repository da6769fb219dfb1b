"""Questions to a stored result: the lazy cube, one policy step by step, and exports."""
