"""Unit-linked, term and annuity contracts under stochastic rates, asset and mortality."""
