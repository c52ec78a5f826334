"""How a scan is solved: the search for a start, the stages of the fit, and named methods."""
