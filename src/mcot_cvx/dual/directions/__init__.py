"""Where to go from a point. The loop, the step rule and the continuation are the same for every direction."""
