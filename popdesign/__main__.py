"""`python -m popdesign` is the `popdesign` command."""

from pipeline.cli import main

main()
