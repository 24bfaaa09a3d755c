"""Any callable as a program and its arrays, and the cache of compiled programs."""
