"""Results: labelled datasets, their files, and a command's output folder."""
