"""The projection of capital over several years: proxies by year, paths, and the valuations that correct them."""
