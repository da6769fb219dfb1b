"""Pools, whose members share their assets and so one level of pensions, or one bonus."""
