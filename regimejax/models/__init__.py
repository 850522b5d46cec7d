"""What users build: models, and our own observations, transitions and volatilities."""
