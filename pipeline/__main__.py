"""`python -m pipeline` is the `popdesign` command."""

from pipeline.cli import main

main()
