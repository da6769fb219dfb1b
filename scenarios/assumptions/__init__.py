"""Tables of assumptions: figures that depend on a policy's columns, and on time."""
