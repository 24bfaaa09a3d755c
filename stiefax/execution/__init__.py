"""Where and when a solve runs. Nothing here changes more than its time and its rounding."""
