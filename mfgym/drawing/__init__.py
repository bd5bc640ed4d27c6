"""What the env's frames and the figures both draw with. Matplotlib is imported with it."""
