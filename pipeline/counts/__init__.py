"""Reading files of counts as people save them, and writing a design's field sheet."""
