"""The prefilter: finds and follows the pulse, measures each rotation, and picks the candidates."""
