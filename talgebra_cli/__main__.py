"""Run the command as `python -m talgebra_cli`."""

from talgebra_cli.cli.main import main

if __name__ == "__main__":
    main()
