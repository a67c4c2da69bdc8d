"""What a user supplies, as validated plain data. Nothing here imports torch, so refusals are quick."""
