"""Locks, semaphores, conditions, events and counters."""

__all__: list[str] = []
