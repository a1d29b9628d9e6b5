"""Runs the drivers in interleaved rounds, and reports on their figures."""
