"""Six of lifelib's national products, on lifelib's own files. Those are not ours to ship."""
