"""The owner's record of jobs, and of the events and counters that track them."""
