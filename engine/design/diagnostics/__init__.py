"""What turns optimal times into a plan: precision, sampling windows, sensitivity and risks."""
