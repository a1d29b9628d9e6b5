"""The worker processes: what they run, and how they are started and replaced."""
