"""Reading text files as people, Windows and spreadsheets save them."""
