"""The Laplace approximation of a posterior, priors, and MCMC."""
