"""Excel and OpenDocument workbooks. calamine reads their values, and a survey finds what it does not tell."""
