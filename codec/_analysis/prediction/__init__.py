"""Each track's linear predictor (LPC), and the σ of its residual."""
