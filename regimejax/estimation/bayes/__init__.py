"""Posterior sampling. Only `draws` can be imported without NumPyro."""
