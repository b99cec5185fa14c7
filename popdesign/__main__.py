"""`python -m popdesign` is the `popdesign` command."""

from popdesign.pipeline.cli import main

main()
