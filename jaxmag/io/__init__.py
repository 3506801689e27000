"""Files: experiments, presets, results and records."""
