"""When things happen: the loop's rates, its steps and their stages."""
