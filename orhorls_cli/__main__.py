"""This module makes `python -m orhorls_cli` run the `orhorls` command."""

from .commands.app import main

if __name__ == "__main__":
    main()
