"""The interactive view of a store: its data for the page, and the script that draws them."""
