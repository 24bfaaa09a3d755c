"""The cost as a whole: criticality, basins, all critical points, transitions."""
