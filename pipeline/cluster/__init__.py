"""Where tasks run: this machine, a batch queue, or a scheduler that is already up."""
