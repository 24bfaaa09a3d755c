"""The cost as a whole: criticality, many starts, basins and all critical points."""
