"""The rules that choose the next point. Each needs its own file and `base` to be read."""
