"""Find the evidence and the posterior with one of bilby's samplers, in place of the quadrature."""
