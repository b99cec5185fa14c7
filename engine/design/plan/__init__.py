"""What turns optimal times into a plan: precision, leeway, setbacks, risks and dates."""
