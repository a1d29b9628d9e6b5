"""The parts that a pool's owner and its workers are both built from."""
