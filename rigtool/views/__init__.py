"""What the user sees of an analysis: the viewer, the report, the picture and text summaries."""
