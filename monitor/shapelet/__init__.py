"""Compute the Bayes factor of the shapelet model of a pulse. Start with `quadrature`.

`problem` prepares one window, `cells` maps its posterior over (tau, beta), and `integral` sums it.
A *node* is one pair of arrival time tau and width beta. At each node, `projection` gives the inner
products, `patterns` estimates the integral for each on/off pattern of the coefficients, and
`coefficients` draws them.

Everything is in double precision. Wide shapelets are almost linearly dependent, and rounding just
their inner products to single precision moves ln B by up to 0.04. A faint pulse's posterior fills
the prior, so no bound can skip its nodes, and fewer nodes or draws would cost accuracy.
"""
