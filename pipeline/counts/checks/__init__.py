"""The questions that the counts themselves raise: stacked tables, codes, and unused columns."""
