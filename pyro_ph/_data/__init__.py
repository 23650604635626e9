"""Users' data, checked and arranged for the estimators."""
