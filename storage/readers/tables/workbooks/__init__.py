"""Excel and OpenDocument workbooks. An engine reads their values, and a survey finds what it does not tell."""
