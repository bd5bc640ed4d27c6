"""One module for each file format: `parse` turns bytes into keys, and `dump` keys into bytes."""
