"""Training, with Stable-Baselines3 or by evolution strategies."""
