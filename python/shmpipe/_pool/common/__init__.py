"""What a pool's owner and its workers both use."""
