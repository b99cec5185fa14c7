"""The work that a sweep has left, and the queues that hand it out as tasks."""
