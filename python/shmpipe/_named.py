"""Named arrays."""

__all__: list[str] = []
