"""The vetoes: could a null have been seen in this rotation? All the rules are in `rules`."""
