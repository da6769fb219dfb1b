"""Who is alive: expected survival, sampled deaths, and survival that depends on the market."""
