"""`Auto`: a weighted mean of held-out projections and of penalised smooth fits."""
