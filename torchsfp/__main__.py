"""`python -m torchsfp`."""

from torchsfp.cli import main

if __name__ == "__main__":
    main()
