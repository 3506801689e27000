"""Files: experiments, presets, results and output folders."""
