"""The design command: its flags, the plan that it makes, and how that is printed."""
