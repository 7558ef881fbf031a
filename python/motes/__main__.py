"""`python -m motes` is the `motes` command."""

from .cli import main

if __name__ == "__main__":
    main()
