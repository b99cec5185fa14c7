"""The methods that are special to pure birth with binomial counts."""
