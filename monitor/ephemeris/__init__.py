"""Work out when each rotation starts, from a polyco, a tempo2 predictor or a `.par` file."""
