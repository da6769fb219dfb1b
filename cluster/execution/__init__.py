"""Computes a graph on a cluster, so that a run that stops can resume."""
