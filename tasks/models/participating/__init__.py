"""A participating life insurer's balance sheet, month by month (Gerstner, Griebel and Holtz 2008)."""
