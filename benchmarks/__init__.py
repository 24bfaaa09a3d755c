"""stiefax beside its peers. Run `python -m benchmarks`; the rules are in docs/performance.md."""
