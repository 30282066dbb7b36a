"""The shapelet model of a pulse, and its Bayes factor by quadrature."""
