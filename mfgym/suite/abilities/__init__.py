"""One file for each ability: its levels and their controls, its handicap, and its advice."""
