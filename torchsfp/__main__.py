"""This module lets `python -m torchsfp` run the command line."""

from torchsfp.cli import main

if __name__ == "__main__":
    main()
