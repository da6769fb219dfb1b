"""Reserves on named bases, today and at every later step."""
