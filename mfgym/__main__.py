"""`python -m mfgym`."""

from mfgym.cli import main

if __name__ == "__main__":
    main()
