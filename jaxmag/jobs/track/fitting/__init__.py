"""A recorded decay as a sum of lines, hum, a baseline and coloured noise. Time counts samples."""
