"""What a fit tells: error bands, information criteria and R²."""
