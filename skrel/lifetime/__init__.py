"""Internal: families, covariate effects, likelihood terms and quadrature. No pandas."""
