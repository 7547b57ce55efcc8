"""The steps of method `lsmc`: fit, forecast, validate, and ask what if."""
