"""What the numbers show of a table: totals, codes for missed visits, and misplaced columns."""
