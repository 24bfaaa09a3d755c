from stiefax import _tuning

collect_ignore_glob = [] if _tuning.tuned_versions() else ["test_*.py"]
