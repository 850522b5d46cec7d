"""From the derivatives at an estimate to its covariance."""
