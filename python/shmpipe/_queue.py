"""Queues of objects for many producers and many consumers."""

from queue import Empty, Full

from ._native import JoinableQueue, Queue

__all__ = ["Empty", "Full", "JoinableQueue", "Queue"]
