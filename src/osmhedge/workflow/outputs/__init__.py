"""Where commands write, and which files there they may replace."""
