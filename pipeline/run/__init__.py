"""Running a sweep: the driver, its queues of work, and the tasks that workers do."""
