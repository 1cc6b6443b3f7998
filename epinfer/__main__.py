"""`python -m epinfer` is the same as the `epinfer` command."""

from epinfer.cli.main import run

if __name__ == "__main__":
    run()
