"""What keeps released programs and files working, and would not be written so today."""
