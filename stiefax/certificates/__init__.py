"""Lower bounds on the global minimum of a quadratic cost, by Lagrangian duality."""
