"""Many fits at once: simulation studies, the bootstrap, bootstrapped tests and backtests."""
