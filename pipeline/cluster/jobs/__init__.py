"""Our jobs in a batch queue: their scripts and records, and submitting and cancelling them."""
