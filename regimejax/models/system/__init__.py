"""Several series, each with its own shock-driven regimes (Charoensom, 2024, section 3)."""
