"""What everything else stands on: settings, faults, limits, the timeline and the names of variables."""
