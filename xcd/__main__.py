"""`python -m xcd` is the `xcd` command."""

from xcd._cli.main import main

if __name__ == "__main__":
    main()
