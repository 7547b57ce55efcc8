"""An insurer of savings with a guarantee, profit sharing and dynamic lapses."""
