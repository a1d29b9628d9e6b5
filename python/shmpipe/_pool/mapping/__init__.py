"""`map` in batches whose size follows the time that the calls take."""
