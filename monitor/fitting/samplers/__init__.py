"""The evidence and the posterior by one of bilby's samplers, in place of the quadrature."""
