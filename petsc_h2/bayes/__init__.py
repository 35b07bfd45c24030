"""The Laplace approximation of a posterior, Matérn priors, and MCMC.

laplace.py has the public Gaussian, gaussian.py its algebra, and doubts.py its checks. refine.py samples a Hessian for
it: as low rank (paid.py, secant.py and lanczos.py), or else as a hierarchical matrix that passes the test in
acceptance.py or is tempered (tempering.py). rounds.py measures what the result misses. The prior is a `KnownPrior`
(known.py), which prior_operator.py makes from what the user has.

On a budget, true samples (draws.py) correct a rough model (rough.py). Where a factor of the fine mesh is too dear,
unfactored.py does so in the place of refine.py, and sampled_gaussian.py has the algebra.
"""
