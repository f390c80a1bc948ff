"""`python -m passivenet_fmi` is the `passivenet` command."""

from passivenet_fmi.cli import main

if __name__ == "__main__":
    main()
