"""From a model to the tasks that value it, and from their results to the figures."""
