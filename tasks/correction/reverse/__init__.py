"""The reverse stress test: the likeliest scenarios with a given loss, and its chance. See docs/stresses.md."""
