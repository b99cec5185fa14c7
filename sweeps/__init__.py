"""What is swept: sweep files, their grids, and the kinds of sweep."""
