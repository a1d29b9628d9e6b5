"""A dict in shared memory."""

__all__: list[str] = []
